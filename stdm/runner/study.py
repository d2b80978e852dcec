"""`Study`, through which a notebook gets its settings, opens its data and stores its fits."""

from __future__ import annotations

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
from stdm.fitting.job import FILL_CHAINS, Settings
from stdm.fitting.result import Fit
from stdm.models import Model, Priors
from stdm.runner.out_folder import NAME_VARIABLE, Record, file_name
from stdm.runner.profiles import PROFILES
from stdm.runner.recorder import Recorder, ReportedStore, fit_name

# Iterations per chain at the start of a fit that is not one of the paper's.
SHORT_CHAINS = {"warmup": 50, "draws": 250}


class Study(Recorder):
    """The settings, data and results of one run of a notebook.

    A notebook makes one at its start. The study supplies the options for fitting, reuses stored
    fits, and saves the figures, tables and findings from which `stdm run` writes its report.
    Making one applies stdm's plotting style. Figures and tables replace those of the notebook's
    earlier run in `out`. `stdm run` removes any others once the notebook has finished.

    Parameters
    ----------
    notebook : str
        The name under which results are saved. `stdm run` uses the file's name instead.
    profile : {"smoke", "quick", "paper"}, default "quick"
        How much work to do. It sets the default sizes of bases, grids and chains.
    out : str or path, optional
        The folder for the results. By default they are only shown.
    seed : int, default 0
        The random seed of the fits.
    jobs : int, optional
        The number of chains to run at once. By default, all cores are used.
    scheduler : str or dask.distributed.Client, optional
        A dask scheduler on which to run the chains.
    progress : bool, default True
        Whether to show progress bars.
    figure_format : {"png", "pdf", "svg"}, default "png"
        Every figure is saved as PNG, and also in this format.
    **chain_settings : dict
        Options of `stdm.fit`, such as `chains`, `warmup`, `draws` and `engine`, and the profile's
        `level` and `bands`. Any that is None keeps its default.

    Attributes
    ----------
    profile : Profile
        The profile's sizes, such as `level` and `bands`, with any overrides applied.
    record : Record
        What the notebook has produced so far.
    out : pathlib.Path or None
        The folder for the results.

    Examples
    --------
    >>> import stdm
    >>> study = stdm.runner.Study("mine", "smoke", draws=30, progress=False)
    Profile: smoke (...).
    >>> study.sampling["warmup"], study.sampling["draws"]
    (10, 30)
    >>> fields = study.open(stdm.synthetic_fields(0, 6, 12))
    Data: Dataset (AOD, LWR, T50; ...). These are not observations.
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
        figure_format: str = "png",
        **chain_settings: Any,
    ) -> None:
        if isinstance(progress, str):  # papermill passes `-p progress false` as text
            true_or_false("progress", progress)
        overrides = {name: value for name, value in chain_settings.items() if value is not None}
        sizes = {name: overrides.pop(name) for name in ("level", "bands") if name in overrides}
        self._user_lengths = {name: overrides[name] for name in SHORT_CHAINS if name in overrides}
        defaults = PROFILES[one_of("profile", profile, PROFILES)]
        self.profile = replace(defaults, **sizes, **self._user_lengths)
        lengths = {"warmup": defaults.warmup, "draws": defaults.draws}
        self._options: dict[str, Any] = {"chains": 2, **lengths, **overrides}
        self._options["seed"] = whole_number("seed", seed, 0)
        self._execution: dict[str, Any] = {"jobs": jobs, "client": scheduler, "progress": progress}
        # Refuse a wrong option now, and not at the first fit, when results may have been replaced.
        known = Settings.__dataclass_fields__
        Settings(**{name: value for name, value in self._options.items() if name in known})
        record = Record(os.environ.get(NAME_VARIABLE, notebook), profile)
        super().__init__(record, None if out is None else Path(out).expanduser(), figure_format)
        plots.use_style()
        print(f"Profile: {profile} ({self.profile.purpose}).")

    @property
    def sampling(self) -> dict[str, Any]:
        """The run's options for `stdm.fit`, and for every function that passes them on to it.

        Chains that mix poorly are extended up to the profile's limit, unless the user set `draws`.
        """
        most_draws = None if "draws" in self._user_lengths else self.profile.most_draws
        additions = {"most_draws": most_draws, "store": self._fit_store()}
        return self._options | self._execution | additions

    @property
    def short_sampling(self) -> dict[str, Any]:
        """The options of `sampling` with shorter chains, for fits that are not the paper's.

        Chains start with at most 50 warm-up iterations and 250 draws, unless the user set these.
        """
        return self.sampling | self._capped_lengths(SHORT_CHAINS)

    @property
    def fill_options(self) -> dict[str, Any]:
        """The run's options for `stdm.fill` and `stdm.score_gaps`.

        The chains are short, unless the user set their length, and are not checked for convergence.
        """
        lengths = self._capped_lengths(FILL_CHAINS)
        return self._options | lengths | self._execution | {"progress": False}

    def _capped_lengths(self, caps: dict[str, int]) -> dict[str, int]:
        """The run's `warmup` and `draws`, cut to `caps` unless the user set them."""
        capped = {name: min(self._options[name], cap) for name, cap in caps.items()}
        return capped | self._user_lengths

    def _fit_store(self, name: str | None = None) -> ReportedStore:
        """A store in `out`/fits that records each fit, under `name` or else a label made for it."""

        def listener(fit: Fit, key: str, seconds: float | None) -> None:
            self._record_fit(name or fit_name(fit), fit, key, seconds)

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
        """Open gridded fields with `stdm.open_fields`, and describe them in the report.

        Parameters
        ----------
        data : str, path, xarray.Dataset or list
            "synthetic", "paper" (a download), or any other source for `stdm.open_fields`.
        variables : list of str or dict, optional
            The names to read. A dict such as {"T50": "T"} also renames them.
        pressure : float, optional
            The level in hPa, for variables that have several.
        member : str or int, optional
            The label of the ensemble member, for variables that have several.
        el_nino : bool, default False
            Whether to add an El Niño signal, if `data` is "synthetic".
        **reading : dict
            Further arguments of `stdm.open_fields`, such as `missing` and `min_valid`.

        Returns
        -------
        xarray.Dataset
            A variable for each field, over (time, lat, lon).

        Raises
        ------
        InputError
            If the data cannot be read, or are not on a grid.
        """
        source = synthetic_fields(el_nino=True) if el_nino and _is_synthetic_source(data) else data
        options = {"member": member, "progress": self._execution["progress"]}
        with self.noting_warnings():
            fields = open_fields(source, variables, pressure, **options, **reading)
        self.describe(data, fields)
        return on_a_grid(fields, "This lesson draws and compares maps, so it")

    def stations(self, given: Any, data: Any, variables: Any, **reading: Any) -> xr.Dataset | None:
        """Open station data, if the run has any, and describe them in the report.

        Parameters
        ----------
        given : str, path, xarray.Dataset, list or None
            The notebook's `stations` parameter: a source from which every variable is read.
        data : str, path, xarray.Dataset or list
            The run's data, which are used if `given` is None and they are from stations.
        variables : list of str, dict or None
            The names to read from `data`.
        **reading : dict
            Further arguments of `stdm.open_fields`, such as `missing` and `min_valid`.

        Returns
        -------
        xarray.Dataset or None
            A variable for each field, over (time, station), or None if there are no stations.

        Raises
        ------
        InputError
            If `given` does not hold station data.
        """
        is_built_in = isinstance(data, str) and data in ("synthetic", "paper")
        if given is None and (is_built_in or not at_stations(data, **reading)):
            return None
        source, names = (data, variables) if given is None else (given, None)
        with self.noting_warnings():
            fields = open_fields(source, names, progress=False, **reading)
        if "station" not in fields.dims:
            raise InputError("The parameter stations must name files of stations. Mend or drop it.")
        self.describe(source, fields)
        return fields

    def describe(self, data: Any, fields: xr.Dataset) -> None:
        """Print which fields were read and from where, and record that for the report.

        Parameters
        ----------
        data : str, path, xarray.Dataset or list
            The source of the fields. Files are named without their folders.
        fields : xarray.Dataset
            The fields that were read, in consecutive months.
        """
        require_consecutive(fields)
        sources = data if isinstance(data, list | tuple) else [data]
        names = [Path(s).name if isinstance(s, str | os.PathLike) else "Dataset" for s in sources]
        origin = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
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
        """Open climate indices with `stdm.open_indices`, as covariates for the fields' months.

        Parameters
        ----------
        source : str, path, xarray.Dataset, list, False or None
            Where to read the indices. False means no covariates. None means the synthetic
            indices if `data` is "synthetic", and otherwise no covariates.
        names : list of str, dict or None
            The indices to read. A dict such as {"ENSO": "Nino34anom"} also renames them.
        pressure : float, list of float or None
            The levels in hPa, for indices that have several.
        data : str, path, xarray.Dataset or list
            The source of the run's fields.
        fields : xarray.Dataset
            The fields whose months the indices must cover.
        missing : float or list of float, optional
            The codes for missing values that the files do not declare. By default, guessed.

        Returns
        -------
        xarray.Dataset or None
            A variable for each index, over time, or None if there are no covariates.
        """
        if source is False or source is None and not _is_synthetic_source(data):
            print("Covariates: none.")
            return None
        source = source or "synthetic"
        months = month_numbers(fields.time)
        period = month_label(months[0]), month_label(months[-1])
        with self.noting_warnings():
            indices = open_indices(source, names, pressure, period=period, missing=missing)
        covariates = checked_covariates(indices, months)
        self.record.synthetic |= bool(synthetic_flag(covariates))
        print(f"Covariates: {', '.join(map(str, covariates))}.")
        return covariates

    def coarsen(
        self, fields: xr.Dataset, n_lat: int | None, n_lon: int | None, min_valid: float = 0.5
    ) -> xr.Dataset:
        """Average fields onto a coarser grid with `stdm.coarsen`, turning warnings into notes.

        Parameters
        ----------
        fields : xarray.Dataset
            Monthly fields, in their original units.
        n_lat, n_lon : int or None
            The numbers of rows and columns. None takes the profile's grid for the climate model.
        min_valid : float, default 0.5
            The share of a coarse cell's area that must be observed.

        Returns
        -------
        xarray.Dataset
            The fields on the coarser grid. A region keeps its bounds.
        """
        default_lat, default_lon = self.profile.climate_grid
        n_lat = default_lat if n_lat is None else n_lat
        n_lon = default_lon if n_lon is None else n_lon
        with self.noting_warnings():
            return coarsen(fields, n_lat, n_lon, min_valid=min_valid)

    def anomalies(self, fields: xr.Dataset, base_period: Any) -> xr.Dataset:
        """Standardise fields with `stdm.anomalies`, noting for the report what was masked.

        Parameters
        ----------
        fields : xarray.Dataset
            Monthly fields, in their original units.
        base_period : (str, str) or None
            The first and last month from which means and standard deviations are taken. None
            takes all months.

        Returns
        -------
        xarray.Dataset
            The standardised anomalies, with the dimensions of `fields`.
        """
        with self.noting_warnings():
            return anomalies(fields, base_period)

    def prepare(self, fields: xr.Dataset, n_lat: int, n_lon: int, base_period: Any) -> xr.Dataset:
        """Average fields onto a global grid, even if they are regional, and standardise them.

        Users' copies of earlier notebooks call this. `coarsen` keeps a region's bounds instead.

        Parameters
        ----------
        fields : xarray.Dataset
            Monthly fields, in their original units.
        n_lat, n_lon : int
            The numbers of rows and columns of the global grid.
        base_period : (str, str) or None
            The first and last month from which means and standard deviations are taken. None
            takes all months.

        Returns
        -------
        xarray.Dataset
            The standardised anomalies, over (time, lat, lon).
        """
        with self.noting_warnings():
            return anomalies(regrid(fields, n_lat, n_lon), base_period)

    @staticmethod
    def field(y: xr.Dataset, chosen: str | None, usual: str, otherwise: int) -> str:
        """Pick the field that a notebook studies, whatever fields the data have.

        Parameters
        ----------
        y : xarray.Dataset
            The fields.
        chosen : str or None
            The user's choice, which is taken if there is one.
        usual : str
            The default, which is taken if `y` has it.
        otherwise : int
            The position in `y` of the field to take as a last resort.

        Returns
        -------
        str
            The field's name.

        Raises
        ------
        InputError
            If `y` has no field named `chosen`.
        """
        name = chosen or (usual if usual in y else str(list(y)[otherwise]))
        require_field(y, name)
        return name

    @staticmethod
    def band(field: xr.DataArray, chosen: Any = None) -> tuple[float, float]:
        """Pick the band of latitudes that a notebook averages over.

        Parameters
        ----------
        field : xarray.DataArray
            One field, over (time, lat, lon).
        chosen : (float, float), optional
            The user's choice, which is taken if there is one.

        Returns
        -------
        (float, float)
            The southern and northern limits in degrees. By default these are (-30, 30) if the
            observed latitudes span the tropics, and otherwise the range of those latitudes.
        """
        latitudes = field.lat[field.notnull().any(["time", "lon"])]
        south, north = latitudes.min().item(), latitudes.max().item()
        return chosen or ((-30, 30) if south <= -30 and north >= 30 else (south, north))

    def moved(self, notebook: str, **given: Any) -> None:
        """Print a note if the user set parameters that have moved to another notebook.

        Parameters
        ----------
        notebook : str
            The number of the notebook that now uses them.
        **given : dict
            The parameters that this notebook accepts but does not use. None means not set.
        """
        if names := [name for name, value in given.items() if value is not None]:
            print(f"Note: this notebook does not use {', '.join(names)}. Notebook {notebook} does.")

    def fit(
        self, name: str, y: xr.Dataset, model: Model, priors: Priors | None = None, **options: Any
    ) -> Fit:
        """Fit a model with the run's settings, or reuse the stored fit of an identical call.

        Unlike with `sampling`, chains that mix poorly are extended only if `most_draws` is given.

        Parameters
        ----------
        name : str
            The fit's name in the report, and in the name of its file.
        y : xarray.Dataset
            The data, as for `stdm.fit`.
        model : Model
            The model to fit.
        priors : Priors, optional
            The priors, as for `stdm.fit`.
        **options : dict
            Further arguments of `stdm.fit`, which override the run's settings.

        Returns
        -------
        Fit
            The fitted model.
        """
        return self.fit_all({name: (y, model, priors)}, **options)[name]

    def fit_all(self, requests: Mapping[str, tuple], **options: Any) -> dict[str, Fit]:
        """Fit several models in parallel, each as `Study.fit` would.

        Each fit is stored as soon as it is done, so a failure loses none of the finished ones.

        Parameters
        ----------
        requests : mapping of str to tuple
            For each fit's name, (y, model) or (y, model, priors).
        **options : dict
            Further arguments of `stdm.fit`, which override the run's settings.

        Returns
        -------
        dict of str to Fit
            The fitted models, by name.
        """
        calls = []
        for name, request in requests.items():
            call = dict(zip(("y", "model", "priors"), request, strict=False))
            calls.append(call | {"store": self._fit_store(name)})
        with self.noting_warnings():
            fits = fit_many(calls, **(self._options | self._execution | options))
        return dict(zip(requests, fits, strict=True))


def _is_synthetic_source(data: Any) -> bool:
    """Whether `data` is the word "synthetic". A Dataset cannot simply be compared with text."""
    return isinstance(data, str) and data == "synthetic"
