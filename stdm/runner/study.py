"""A notebook's link to its run: settings in, and figures, tables, findings and fits out."""

import base64
import html
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from IPython.display import display
from matplotlib.figure import Figure

from stdm import plots
from stdm.analysis.filling import FILL_CHAINS
from stdm.data.covariates import covering
from stdm.data.grids import coarsen, regrid
from stdm.data.layout import provenance, require_consecutive, require_field
from stdm.data.months import month_label, month_numbers, span_label
from stdm.data.readers.indices import open_indices
from stdm.data.readers.sources import open_fields
from stdm.data.seasons import anomalies
from stdm.data.synthetic import synthetic_fields
from stdm.errors import one_of, whole_number
from stdm.files import replacing
from stdm.fitting.api import fits_as_completed
from stdm.model import Model, Priors
from stdm.plots.style import as_png
from stdm.posterior import diagnostics
from stdm.posterior.result import Fit
from stdm.runner.folder import require_own
from stdm.runner.profiles import PROFILES
from stdm.runner.records import NAME_VARIABLE, Record, discard
from stdm.runner.shown import formatted, show, spreadsheet_text
from stdm.runner.store import file_name, fit_key, stored_fit

SIMULATED = "Synthetic data, simulated in this notebook"
# Fits with more basis functions than this are slow enough to be worth a checkpoint.
CHECKPOINT_BASIS = 300


class Study:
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
        chosen = {name: value for name, value in chain_settings.items() if value is not None}
        own = {name: chosen.pop(name) for name in ("level", "warmup", "draws") if name in chosen}
        self.profile = replace(PROFILES[one_of("profile", profile, PROFILES)], **own)
        self._chosen_lengths = {name: value for name, value in own.items() if name != "level"}
        lengths = {"warmup": self.profile.warmup, "draws": self.profile.draws}
        self._options = {"chains": 2, "engine": "auto", **lengths, **chosen}
        self._options["seed"] = whole_number("seed", seed, 0)
        self._execution: dict[str, Any] = {"jobs": jobs, "client": scheduler, "progress": progress}
        self.out = None if out is None else Path(out).expanduser()
        notebook = os.environ.get(NAME_VARIABLE, notebook)
        self.record = Record(notebook, profile)
        if self.out:
            discard(self.out, notebook)
        self._save()
        plots.use_style()
        print(f"Profile: {profile} ({self.profile.purpose}).")

    def open(
        self,
        data: Any,
        variables: Any = None,
        pressure: Any = None,
        member: Any = None,
        el_nino: bool = False,
    ) -> xr.Dataset:
        """`stdm.open_fields`, noting what was opened. `el_nino` is for the synthetic stand-in."""
        source = synthetic_fields(el_nino=True) if el_nino and _is_stand_in(data) else data
        with self.noting_warnings():
            fields = open_fields(
                source, variables, pressure, member=member, progress=self._execution["progress"]
            )
        require_consecutive(fields)
        sources = data if isinstance(data, list | tuple) else [data]
        names = [Path(s).name if isinstance(s, str | os.PathLike) else "Dataset" for s in sources]
        origin = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
        period = span_label(month_numbers(fields.time))
        self.record.data = f"{origin} ({', '.join(map(str, fields))}; {period})"
        self.record.synthetic = bool(provenance(fields))
        self._save()
        print(
            f"Data: {self.record.data}.", *["These are not observations."] * self.record.synthetic
        )
        return fields

    def indices(
        self, source: Any, names: Any, pressure: Any, data: Any, fields: xr.Dataset
    ) -> xr.Dataset | None:
        """`stdm.open_indices`, for the fields' months. None takes the stand-in's own, or none."""
        if source is False or source is None and not _is_stand_in(data):
            print("Covariates: none.")
            return None
        months = month_numbers(fields.time)
        period = month_label(months[0]), month_label(months[-1])
        found = covering(
            open_indices(source or "synthetic", names, pressure, period=period), months
        )
        self.record.synthetic |= bool(provenance(found))
        print(f"Covariates: {', '.join(map(str, found))}.")
        return found

    def coarsen(self, fields: xr.Dataset, n_lat: int, n_lon: int) -> xr.Dataset:
        """`stdm.coarsen`, with its notes."""
        with self.noting_warnings():
            return coarsen(fields, n_lat, n_lon)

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

    @property
    def fill_options(self) -> dict[str, Any]:
        """The run's settings for `stdm.fill` and `stdm.score_gaps`, whose chains stay short."""
        lengths = {name: min(self._options[name], most) for name, most in FILL_CHAINS.items()}
        return (
            self._options | lengths | self._chosen_lengths | self._execution | {"progress": False}
        )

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
        options, started = self._options | options, time.perf_counter()
        results, seconds, missing = {}, {}, []
        for name, (y, model, *rest) in requests.items():
            request = {"y": y, "model": model, "priors": (*rest, None)[0] or Priors()}
            key = fit_key(y, model, request["priors"], options)
            path = self.out and self.out / "fits" / f"{file_name(name)}-{key}.nc"
            if stored := path and stored_fit(path.parent, key):
                results[name] = stored
                continue
            if path and model.size > CHECKPOINT_BASIS:
                request["checkpoint"] = path.with_suffix(".checkpoint")
            missing.append((name, path, request))

        with self.noting_warnings():
            todo = [request for _, _, request in missing]
            for index, result in (
                fits_as_completed(todo, **options, **self._execution) if todo else ()
            ):
                name, path, _ = missing[index]
                results[name], seconds[name] = result, time.perf_counter() - started
                if path:
                    result.save(path)
                    path.with_suffix(".checkpoint").unlink(missing_ok=True)
        for name in requests:
            self._describe_fit(name, results[name], seconds.get(name))
        return {name: results[name] for name in requests}

    def figure(
        self, figure: Figure, name: str, caption: str, key: bool = False, simulated: bool = False
    ) -> None:
        """Show and keep a figure. `key` puts it in the summary; `simulated` labels made-up data."""
        if simulated:
            plots.mark_synthetic(figure, SIMULATED)
        elif self.record.synthetic:
            plots.mark_synthetic(figure)
        picture = as_png(figure)
        file = f"figures/{self._file_stem(name)}.png"
        self._store(self.record.figures, {"file": file, "caption": caption, "key": key}, picture)
        encoded = base64.b64encode(picture).decode()
        bundle = {"image/png": encoded, "text/plain": f"Figure: {name}"}
        display(bundle, raw=True, metadata={"image/png": {"alt": caption}})
        show(caption, f"<p><em>{html.escape(caption)}</em></p>")

    def table(
        self,
        table: pd.DataFrame,
        name: str,
        caption: str,
        key: bool = False,
        simulated: bool = False,
        digits: int = 3,
    ) -> None:
        """Show a table, and keep it as CSV. Its index becomes its first columns."""
        if simulated or self.record.synthetic:
            caption += " Synthetic data."
        flat = table.reset_index()
        file = f"tables/{self._file_stem(name)}.csv"
        safe = flat.map(spreadsheet_text).rename(columns=spreadsheet_text)
        content = safe.to_csv(index=False, lineterminator="\n").encode()
        text = flat.astype(object).map(lambda value: formatted(value, digits))
        cells = {"columns": list(map(str, text.columns)), "rows": text.values.tolist()}
        item = {"file": file, "caption": caption, "key": key, **cells}
        self._store(self.record.tables, item, content)
        page = f"<p><em>{html.escape(caption)}</em></p>{text.to_html(index=False, border=0)}"
        show(f"{caption}\n{text.to_string(index=False)}", page)

    def finding(self, text: str) -> None:
        """State a result of this run, here and at the top of the report."""
        self.record.findings.append(text)
        self._save()
        show(f"Finding: {text}", f"<p><strong>Finding.</strong> {html.escape(text)}</p>")

    def _describe_fit(self, name: str, result: Fit, seconds: float | None) -> None:
        about = {"name": name, "seconds": seconds, "basis": result.model.size}
        about |= result.settings | diagnostics.overview(result.mixing)
        if not any(earlier | {"seconds": None} == about for earlier in self.record.fits):
            self._keep(self.record.fits, "name", about)
        print(f"{name}{' (stored fit)' * (seconds is None)}: {diagnostics.verdict(result.mixing)}")

    @contextmanager
    def noting_warnings(self, *expected: type[Warning]) -> Iterator[None]:
        """Turn the warnings of a block into notes, here and in the report, but for `expected`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        for warning in caught:
            if issubclass(warning.category, UserWarning) and warning.category not in expected:
                self.record.notes.append(str(warning.message))
                print(f"Note: {warning.message}")
        self._save()

    def _file_stem(self, name: str) -> str:
        return f"{file_name(self.record.notebook)}/{file_name(name)}"

    def _store(self, items: list[dict[str, Any]], item: dict[str, Any], content: bytes) -> None:
        """The record comes first, because it is what marks the file as stdm's own."""
        if self.out and all(earlier["file"] != item["file"] for earlier in items):
            require_own([self.out / item["file"]])
        self._keep(items, "file", item)
        if self.out:
            with replacing(self.out / item["file"]) as scratch:
                scratch.write_bytes(content)

    def _keep(self, items: list[dict[str, Any]], identity: str, item: dict[str, Any]) -> None:
        """A cell that is run again replaces what it made before."""
        items[:] = [*(earlier for earlier in items if earlier[identity] != item[identity]), item]
        self._save()

    def _save(self) -> None:
        if self.out:
            self.record.save(self.out)


def _is_stand_in(data: Any) -> bool:
    return isinstance(data, str) and data == "synthetic"
