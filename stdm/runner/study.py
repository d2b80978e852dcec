"""A notebook's link to its run: settings in, and figures, tables, findings and fits out."""

import base64
import html
import io
import os
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from IPython.display import display
from matplotlib.figure import Figure

from stdm import plots
from stdm.data.grids import regrid
from stdm.data.layout import provenance
from stdm.data.months import month_numbers, span_label
from stdm.data.readers.sources import open_fields
from stdm.data.seasons import anomalies
from stdm.errors import one_of, whole_number
from stdm.files import replacing, write_text
from stdm.fitting.api import fit
from stdm.model import Model, Priors
from stdm.posterior import diagnostics
from stdm.posterior.result import Fit
from stdm.runner.profiles import PROFILES
from stdm.runner.records import Record, discard
from stdm.runner.store import file_name, fit_key, stored_fit

SIMULATED = "Synthetic data, simulated in this notebook"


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
        progress: bool = True,
        **chain_settings: Any,
    ) -> None:
        chosen = {name: value for name, value in chain_settings.items() if value is not None}
        own = {name: chosen.pop(name) for name in ("level", "warmup", "draws") if name in chosen}
        self.profile = replace(PROFILES[one_of("profile", profile, PROFILES)], **own)
        lengths = {"warmup": self.profile.warmup, "draws": self.profile.draws}
        self._options = {"chains": 2, "engine": "auto", **lengths, **chosen}
        self._options["seed"] = whole_number("seed", seed, 0)
        self._execution: dict[str, Any] = {"jobs": jobs, "progress": progress}
        self.out = None if out is None else Path(out)
        self.record = Record(notebook, profile)
        if self.out:
            discard(self.out, notebook)
        self._save()
        plots.use_style()
        print(f"Profile: {profile} ({self.profile.purpose}).")

    def open(self, data: Any, variables: Any = None, pressure: Any = None) -> xr.Dataset:
        """`stdm.open_fields`, noting for the report what was opened."""
        with self._noting_warnings():
            fields = open_fields(data, variables, pressure)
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

    def prepare(self, fields: xr.Dataset, n_lat: int, n_lon: int, base_period: Any) -> xr.Dataset:
        """`stdm.regrid`, then `stdm.anomalies`, noting for the report what was masked."""
        with self._noting_warnings():
            return anomalies(regrid(fields, n_lat, n_lon), base_period)

    def fit(
        self, name: str, y: xr.Dataset, model: Model, priors: Priors | None = None, **options: Any
    ) -> Fit:
        """`stdm.fit` with the run's settings, or the stored result of the very same call."""
        priors, options = priors or Priors(), self._options | options
        key, started = fit_key(y, model, priors, options), time.perf_counter()
        result = stored_fit(self.out / "fits", key) if self.out else None
        reused = result is not None
        if result is None:
            with self._noting_warnings():
                result = fit(y, model, priors, **options, **self._execution)
            if self.out:
                result.save(self.out / "fits" / f"{file_name(name)}-{key}.nc")
        seconds = time.perf_counter() - started
        convergence = diagnostics.overview(result.mixing)
        self.record.fits.append(
            {"name": name, "seconds": seconds, "reused": reused, "basis": model.size}
            | result.settings
            | convergence
        )
        self._save()
        print(f"{name}{' (stored fit)' * reused}: {diagnostics.verdict(result.mixing)}")
        return result

    def figure(
        self, figure: Figure, name: str, caption: str, key: bool = False, simulated: bool = False
    ) -> None:
        """Show and keep a figure. `key` puts it in the summary; `simulated` labels made-up data."""
        if simulated:
            plots.mark_synthetic(figure, SIMULATED)
        elif self.record.synthetic:
            plots.mark_synthetic(figure)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
        plt.close(figure)
        file = f"figures/{self._file_stem(name)}.png"
        if self.out:
            with replacing(self.out / file) as scratch:
                scratch.write_bytes(picture.getvalue())
        self._keep(self.record.figures, file=file, caption=caption, key=key)
        encoded = base64.b64encode(picture.getvalue()).decode()
        bundle = {"image/png": encoded, "text/plain": f"Figure: {name}"}
        display(bundle, raw=True, metadata={"image/png": {"alt": caption}})
        _show(caption, f"<p><em>{html.escape(caption)}</em></p>")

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
        if self.out:
            safe = flat.map(spreadsheet_text).rename(columns=spreadsheet_text)
            write_text(self.out / file, safe.to_csv(index=False, lineterminator="\n"))
        text = flat.astype(object).map(lambda value: _formatted(value, digits))
        cells = {"columns": list(map(str, text.columns)), "rows": text.values.tolist()}
        self._keep(self.record.tables, file=file, caption=caption, key=key, **cells)
        page = f"<p><em>{html.escape(caption)}</em></p>{text.to_html(index=False, border=0)}"
        _show(f"{caption}\n{text.to_string(index=False)}", page)

    def finding(self, text: str) -> None:
        """State a result of this run, here and at the top of the report."""
        self.record.findings.append(text)
        self._save()
        _show(f"Finding: {text}", f"<p><strong>Finding.</strong> {html.escape(text)}</p>")

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        for warning in caught:
            if issubclass(warning.category, UserWarning):
                self.record.notes.append(str(warning.message))
                print(f"Note: {warning.message}")
        self._save()

    def _file_stem(self, name: str) -> str:
        return f"{self.record.notebook.split('_')[0]}_{file_name(name)}"

    def _keep(self, items: list[dict[str, Any]], **item: Any) -> None:
        """A cell that is run again replaces what it made before."""
        items[:] = [*(earlier for earlier in items if earlier["file"] != item["file"]), item]
        self._save()

    def _save(self) -> None:
        if self.out:
            self.record.save(self.out)


def spreadsheet_text(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def _formatted(value: Any, digits: int) -> str:
    if pd.isna(value):
        return "–"
    return f"{value:z.{digits}f}" if isinstance(value, float) else str(value)


def _show(text: str, page: str) -> None:
    # nbval compares the plain text. The classes keep MathJax away from a `$` in a field's name.
    page = f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'
    display({"text/plain": text, "text/html": page}, raw=True)
