"""A notebook's link to its run: its settings, its data and its stored fits."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from stdm import plots
from stdm.data.covariates import checked_covariates
from stdm.data.grids import coarsen, regrid
from stdm.data.layout import on_a_grid, require_consecutive, require_field, synthetic_flag
from stdm.data.months import month_label, month_numbers, span_label
from stdm.data.readers.indices import open_indices
from stdm.data.readers.sources import at_stations, open_fields
from stdm.data.seasons import anomalies
from stdm.data.synthetic import synthetic_fields
from stdm.errors import InputError, one_of, true_or_false, whole_number
from stdm.fitting.api import fit_many
from stdm.fitting.job import FILL_CHAINS
from stdm.fitting.result import Fit
from stdm.fitting.store import CHECKPOINT_BASIS  # noqa: F401  (a released name)
from stdm.models import Model, Priors
from stdm.runner.out_folder import NAME_VARIABLE, Record, file_name
from stdm.runner.profiles import PROFILES
from stdm.runner.recorder import SIMULATED, Recorder, ReportedStore, fit_name  # noqa: F401  (a released name)

SHORT_CHAINS = {"warmup": 50, "draws": 250}


class Study(Recorder):
    """`out` is the folder that keeps the results; with None they are only shown.

    Chain settings left as None come from the profile.
    """

    def __init__(
        self,
        notebook: str,
        profile: str = "quick",
        out: str | os.PathLike | None = None,
        *,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
        **chain_settings: Any,
    ) -> None:
        if isinstance(progress, str):  # papermill passes `-p progress false` as text
            true_or_false("progress", progress)
        chosen = {name: value for name, value in chain_settings.items() if value is not None}
        sizes = {name: chosen.pop(name) for name in ("level", "bands") if name in chosen}
        self._chosen_lengths = {name: chosen[name] for name in SHORT_CHAINS if name in chosen}
        usual = PROFILES[one_of("profile", profile, PROFILES)]
        self.profile = replace(usual, **sizes, **self._chosen_lengths)
        lengths = {"warmup": usual.warmup, "draws": usual.draws}
        self._options: dict[str, Any] = {"chains": 2, **lengths, **chosen}
        self._options["seed"] = whole_number("seed", seed, 0)
        self._execution: dict[str, Any] = {"jobs": jobs, "client": scheduler, "progress": progress}
        record = Record(os.environ.get(NAME_VARIABLE, notebook), profile)
        super().__init__(record, None if out is None else Path(out).expanduser())
        plots.use_style()
        print(f"Profile: {profile} ({self.profile.purpose}).")

    @property
    def sampling(self) -> dict[str, Any]:
        """The run's options for `stdm.fit`, and for every function that passes them on to it."""
        most_draws = None if "draws" in self._chosen_lengths else self.profile.most_draws
        return self._options | self._execution | {"most_draws": most_draws, "store": self._fits()}

    @property
    def short_sampling(self) -> dict[str, Any]:
        """The same for fits that are not the paper's, whose chains start short in any profile."""
        return self.sampling | self._no_longer_than(SHORT_CHAINS)

    @property
    def fill_options(self) -> dict[str, Any]:
        """Options for `stdm.fill` and `stdm.score_gaps`, with chains that are never checked."""
        lengths = self._no_longer_than(FILL_CHAINS)
        return self._options | lengths | self._execution | {"progress": False}

    def _no_longer_than(self, lengths: dict[str, int]) -> dict[str, int]:
        shortened = {name: min(self._options[name], most) for name, most in lengths.items()}
        return shortened | self._chosen_lengths

    def _fits(self, name: str | None = None) -> ReportedStore:
        def listener(fit: Fit, key: str, seconds: float | None) -> None:
            self._note_fit(name or fit_name(fit), fit, key, seconds)

        folder = self.out / "fits" if self.out else None
        return ReportedStore(folder, file_name(name or self.record.notebook), listener)

    def open(
        self,
        data: Any,
        variables: Any = None,
        pressure: Any = None,
        member: Any = None,
        el_nino: bool = False,
        **reading: Any,
    ) -> xr.Dataset:
        """`stdm.open_fields`, noting what was opened. `el_nino` is for the synthetic stand-in."""
        source = synthetic_fields(el_nino=True) if el_nino and _is_stand_in(data) else data
        progress = self._execution["progress"]
        with self.noting_warnings():
            fields = open_fields(
                source, variables, pressure, member=member, progress=progress, **reading
            )
        self.describe(data, fields)
        return on_a_grid(fields, "This lesson draws and compares maps, so it")

    def stations(self, given: Any, data: Any, variables: Any, **reading: Any) -> xr.Dataset | None:
        """Those `given`, or else the run's `data` if they are stations, or else None."""
        is_named = isinstance(data, str) and data in ("synthetic", "paper")
        if given is None and (is_named or not at_stations(data)):
            return None
        source = data if given is None else given
        with self.noting_warnings():
            fields = open_fields(
                source, variables if given is None else None, progress=False, **reading
            )
        if "station" not in fields.dims:
            raise InputError("The parameter stations must name files of stations. Mend or drop it.")
        self.describe(source, fields)
        return fields

    def describe(self, data: Any, fields: xr.Dataset) -> None:
        """Tell the report which `fields` were read, and from what `data`."""
        require_consecutive(fields)
        sources = data if isinstance(data, list | tuple) else [data]
        names = [Path(s).name if isinstance(s, str | os.PathLike) else "Dataset" for s in sources]
        origin = ", ".join(names[:3])
        if len(names) > 3:
            origin += f" and {len(names) - 3} more"
        self.record.fields = [str(name) for name in fields]
        period = span_label(month_numbers(fields.time))
        self.record.data = f"{origin} ({', '.join(self.record.fields)}; {period})"
        self.record.synthetic = bool(synthetic_flag(fields))
        self._save()
        warning = " These are not observations." if self.record.synthetic else ""
        print(f"Data: {self.record.data}.{warning}")

    def indices(
        self,
        source: Any,
        names: Any,
        pressure: Any,
        data: Any,
        fields: xr.Dataset,
        missing: Any = None,
    ) -> xr.Dataset | None:
        """`stdm.open_indices`, for the fields' months. None takes the stand-in's own, or none."""
        if source is False or source is None and not _is_stand_in(data):
            print("Covariates: none.")
            return None
        months = month_numbers(fields.time)
        period = month_label(months[0]), month_label(months[-1])
        with self.noting_warnings():
            read = open_indices(
                source or "synthetic", names, pressure, period=period, missing=missing
            )
        found = checked_covariates(read, months)
        self.record.synthetic |= bool(synthetic_flag(found))
        print(f"Covariates: {', '.join(map(str, found))}.")
        return found

    def coarsen(
        self, fields: xr.Dataset, n_lat: int | None, n_lon: int | None, min_valid: float = 0.5
    ) -> xr.Dataset:
        """`stdm.coarsen`, with its notes. None takes the profile's grid for the climate model."""
        usual_lat, usual_lon = self.profile.climate_grid
        n_lat = usual_lat if n_lat is None else n_lat
        n_lon = usual_lon if n_lon is None else n_lon
        with self.noting_warnings():
            return coarsen(fields, n_lat, n_lon, min_valid=min_valid)

    def anomalies(self, fields: xr.Dataset, base_period: Any) -> xr.Dataset:
        """`stdm.anomalies`, noting for the report what was masked."""
        with self.noting_warnings():
            return anomalies(fields, base_period)

    def prepare(self, fields: xr.Dataset, n_lat: int, n_lon: int, base_period: Any) -> xr.Dataset:
        """Anomalies on a global grid, even for a region. Users' copies of notebooks call it."""
        with self.noting_warnings():
            return anomalies(regrid(fields, n_lat, n_lon), base_period)

    @staticmethod
    def field(y: xr.Dataset, chosen: str | None, usual: str, otherwise: int) -> str:
        """The field that the user chose, or else the usual one, or else the one at that place."""
        name = chosen or (usual if usual in y else str(list(y)[otherwise]))
        require_field(y, name)
        return name

    @staticmethod
    def band(field: xr.DataArray, chosen: Any = None) -> tuple[float, float]:
        """The latitudes that the user chose, or else the tropics, or else all that a region has."""
        rows = field.lat[field.notnull().any(["time", "lon"])]
        south, north = rows.min().item(), rows.max().item()
        return chosen or ((-30, 30) if south <= -30 and north >= 30 else (south, north))

    def moved(self, notebook: str, **given: Any) -> None:
        """Say where parameters went that this notebook accepts but no longer uses."""
        if names := [name for name, value in given.items() if value is not None]:
            print(f"Note: this notebook does not use {', '.join(names)}. Notebook {notebook} does.")

    def fit(
        self, name: str, y: xr.Dataset, model: Model, priors: Priors | None = None, **options: Any
    ) -> Fit:
        """`stdm.fit` with the run's settings, or the stored result of the very same call."""
        return self.fit_all({name: (y, model, priors)}, **options)[name]

    def fit_all(self, requests: Mapping[str, tuple], **options: Any) -> dict[str, Fit]:
        """`fit` for each named (y, model) or (y, model, priors), side by side.

        Each is stored as soon as it is done, so a failure loses none of the finished ones.
        """
        calls = []
        for name, request in requests.items():
            call = dict(zip(("y", "model", "priors"), request, strict=False))
            calls.append(call | {"store": self._fits(name)})
        with self.noting_warnings():
            fits = fit_many(calls, **(self._options | self._execution | options))
        return dict(zip(requests, fits, strict=True))


def _is_stand_in(data: Any) -> bool:
    return isinstance(data, str) and data == "synthetic"
