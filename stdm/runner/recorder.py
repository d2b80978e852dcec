"""Showing a notebook's figures, tables, findings and notes, and saving them for the report.

`Recorder` is the base class of `Study`. `ReportedStore` and `fit_name` let it list the fits too.
"""

from __future__ import annotations

import base64
import html
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from stdm import plots
from stdm.data.months import month_numbers, span_label
from stdm.errors import one_of
from stdm.files import atomic_write
from stdm.fitting import diagnostics
from stdm.fitting.result import Fit
from stdm.fitting.store import FitStore
from stdm.models import Priors
from stdm.plots.style import as_small_png, as_vector
from stdm.runner.display import formatted, markdown_table, markdown_text, saved_table, show
from stdm.runner.out_folder import Record, file_name, notebook_files, require_replaceable
from stdm.studies.scores import SCORES

FIGURE_FORMATS = ("png", "pdf", "svg")
SIMULATED = "Synthetic data, simulated in this notebook"  # the label of such a figure

# The priors that a fit's name mentions if they differ from the defaults.
_PRIOR_SETTINGS = ("lam", "own_mean", "cross_mean", "a_tau", "b_tau", "a_sigma", "b_sigma")
# A callback that takes a fit, its key in the store, and the seconds since it was requested.
# The seconds are None if a stored fit was reused.
Listener = Callable[[Fit, str, float | None], None]


class Recorder:
    """Shows a notebook's results, lists them in `record`, and saves them in the folder `out`.

    The notebook's earlier figures and tables there are replaced but never removed, so that a wrong
    parameter loses none. Its earlier record and page stay until the first new result is saved. If
    `out` is None, results are only shown.
    """

    def __init__(self, record: Record, out: Path | None, figure_format: str = "png") -> None:
        self.record, self.out = record, out
        self._format = one_of("figure_format", figure_format, FIGURE_FORMATS)
        record_and_page = notebook_files(out, record.notebook)[:2] if out else []
        require_replaceable(record_and_page)
        self._has_earlier_record = any(path.exists() for path in record_and_page)
        self._save()

    def figure(
        self,
        figure: Figure,
        name: str,
        caption: str,
        key: bool = False,
        simulated: bool = False,
        *,
        frame: str = "",
    ) -> None:
        """Show a figure with its caption, and save it as PNG and in the study's `figure_format`.

        Parameters
        ----------
        figure : matplotlib.figure.Figure
            The figure.
        name : str
            The name of its file, without a suffix. A later figure of that name replaces it.
        caption : str
            The caption, as plain text.
        key : bool, default False
            Whether this is a main result, which the page that compares a sweep's runs shows.
        simulated : bool, default False
            Whether the notebook simulated the data itself. The figure is then labelled as
            synthetic, as it always is if the run's data are synthetic.
        frame : str, optional
            A label that makes this one frame of a slider. An HTML page shows the frames of one
            cell in turn, under a slider. Without scripts, it shows them one after another.
        """
        if simulated:
            plots.mark_synthetic(figure, SIMULATED)
        elif self.record.synthetic:
            plots.mark_synthetic(figure)
        png, file = as_small_png(figure), self._figure_file(name)
        self._save_file(self.record.figures, {"file": file, "caption": caption, "key": key}, png)
        if self._format != "png":
            copy = {"file": file.removesuffix("png") + self._format}
            self._save_file(self.record.copies, copy, as_vector(figure, self._format))
        bundle = {"image/png": base64.b64encode(png).decode(), "text/plain": f"Figure: {name}"}
        details = {"alt": caption, "file": file} | ({"frame": frame} if frame else {})
        display(bundle, raw=True, metadata={"image/png": details})
        show(caption, f"<p><em>{html.escape(caption)}</em></p>", f"*{markdown_text(caption)}*")

    def table(
        self,
        table: pd.DataFrame,
        name: str,
        caption: str,
        key: bool = False,
        simulated: bool = False,
        digits: int = 3,
        *,
        numbers: pd.DataFrame | None = None,
    ) -> None:
        """Show a table with its caption, and save it as CSV for the report.

        Parameters
        ----------
        table : pandas.DataFrame
            The table. Its index becomes its first columns.
        name : str
            The name of its file, without a suffix. A later table of that name replaces it.
        caption : str
            The caption, as plain text.
        key : bool, default False
            Whether this is a main result, which the report's opening page and a sweep's page show.
        simulated : bool, default False
            Whether the notebook simulated the data itself. The table is then labelled as
            synthetic, as it always is if the run's data are synthetic.
        digits : int, default 3
            The decimal places to show. The CSV file is not rounded.
        numbers : pandas.DataFrame, optional
            What to save, if `table` rounds its numbers into text. By default, a column of
            intervals from `with_interval` is saved as three columns of numbers.
        """
        if simulated or self.record.synthetic:
            caption += " Synthetic data."
        flat = table.reset_index()
        content = saved_table(flat, numbers)
        text = flat.astype(object).map(lambda value: formatted(value, digits))
        columns, rows = list(map(str, text.columns)), text.values.tolist()
        item = {"file": f"tables/{self._file_stem(name)}.csv", "caption": caption, "key": key}
        self._save_file(self.record.tables, item | {"columns": columns, "rows": rows}, content)
        show(
            f"{caption}\n{text.to_string(index=False)}",
            f"<p><em>{html.escape(caption)}</em></p>{text.to_html(index=False, border=0)}",
            f"*{markdown_text(caption)}*\n\n{markdown_table(columns, rows)}",
        )

    def score(self, table: pd.DataFrame, caption: str) -> None:
        """Show a result of `stdm.compare`, and keep its first row as this notebook's score.

        The page of `stdm run --sweep` sets the runs' scores side by side.

        Parameters
        ----------
        table : pandas.DataFrame
            A result of `stdm.compare`, whose first row is the notebook's main fit.
        caption : str
            What the table shows.
        """
        self.record.score = table.iloc[0][SCORES].to_dict() | {
            "months": table.attrs["months"],
            "data": table.attrs["data"],
            "log_scores": table.attrs["log_scores"][table.index[0]],
        }
        self.table(table, "score", caption)

    def finding(self, text: str) -> None:
        """State a result, in the notebook and under its chapter on the report's opening page.

        Parameters
        ----------
        text : str
            The result, as plain text.
        """
        if text not in self.record.findings:
            self.record.findings.append(text)
        self._replace_earlier_record()
        self._save()
        _show_statement("Finding", text)

    def answer(self, question: str, text: str, figure: str) -> None:
        """State a main result as the answer to a question. The report opens with these.

        Parameters
        ----------
        question : str
            The question. A later answer to the same question replaces this one.
        text : str
            The answer, in plain words.
        figure : str
            The `name` of a figure of this notebook, to show beside the answer.
        """
        item = {"question": question, "text": text, "figure": self._figure_file(figure)}
        self._replace_earlier_record()
        self._add_or_replace(self.record.answers, "question", item)
        _show_statement("Answer", text)

    def note_warnings(self) -> None:
        """From now on, turn each `UserWarning` in this process into a note.

        A note is printed once, and is listed in the report. Other warnings are shown as usual.
        """
        show_normally = warnings.showwarning

        def show_as_note(message: Warning | str, category: type[Warning], *details: Any) -> None:
            if issubclass(category, UserWarning):
                self._note(str(message))
            else:
                show_normally(message, category, *details)

        warnings.showwarning = show_as_note  # type: ignore[assignment]

    @contextmanager
    def noting_warnings(self, *expected: type[Warning]) -> Iterator[None]:
        """Turn each `UserWarning` within a `with` block into a note, when the block ends.

        A note is printed once, and is listed in the report. Other warnings are dropped.

        Parameters
        ----------
        *expected : type
            Classes of warning to drop without a note.

        Yields
        ------
        None
            The block gets no value.
        """
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        for warning in caught:
            if issubclass(warning.category, UserWarning) and warning.category not in expected:
                self._note(str(warning.message))

    def _note(self, text: str) -> None:
        """Print a note and add it to the record, unless it is there already."""
        if text not in self.record.notes:
            self.record.notes.append(text)
            self._save()
            print(f"Note: {text}")

    def _record_fit(self, name: str, fit: Fit, key: str, seconds: float | None) -> None:
        """Print a fit's convergence check, and record it for the report's table of fits.

        Reusing a fit that this notebook made does not overwrite the time that it took.
        """
        summary = {"name": name, "key": key, "seconds": seconds, "basis": fit.model.size}
        summary |= fit.settings | diagnostics.overview(fit.mixing)
        if self.out and (stored := sorted(self.out.glob(f"fits/*-{key}.nc"))):
            summary["file"] = stored[0].name
        if seconds is not None or all(earlier["key"] != key for earlier in self.record.fits):
            self._add_or_replace(self.record.fits, "key", summary)
        label = f"{name}, a stored fit" if seconds is None else name
        print(f"{label}: {diagnostics.verdict(fit.mixing)}")

    def _file_stem(self, name: str) -> str:
        return f"{file_name(self.record.notebook)}/{file_name(name)}"

    def _figure_file(self, name: str) -> str:
        return f"figures/{self._file_stem(name)}.png"

    def _save_file(self, items: list[dict[str, Any]], item: dict[str, Any], content: bytes) -> None:
        """Add a figure's or table's `item` to the record's `items`, and write its file.

        The record is saved first, because it is what shows that stdm wrote the file.
        """
        self._replace_earlier_record()
        if self.out and item["file"] not in self.record.files:
            require_replaceable([self.out / item["file"]])
        self._add_or_replace(items, "file", item)
        if self.out:
            with atomic_write(self.out / item["file"]) as scratch:
                scratch.write_bytes(content)

    def _add_or_replace(self, items: list[dict[str, Any]], key: str, item: dict[str, Any]) -> None:
        """Append `item`, and drop any with the same value for `key`, as when a cell is rerun."""
        others = [earlier for earlier in items if earlier[key] != item[key]]
        items[:] = [*others, item]
        self._save()

    def _replace_earlier_record(self) -> None:
        if self.out and self._has_earlier_record:
            self.record.earlier_files = Record.read(self.out, self.record.notebook).files
            notebook_files(self.out, self.record.notebook)[1].unlink(missing_ok=True)
            self._has_earlier_record = False

    def _save(self) -> None:
        if self.out and not self._has_earlier_record:
            self.record.save(self.out)


def _show_statement(kind: str, text: str) -> None:
    """Display a highlighted paragraph that starts with `kind`: "Finding" or "Answer"."""
    paragraph = f'<p class="statement"><strong>{kind}.</strong> {html.escape(text)}</p>'
    show(f"{kind}: {text}", paragraph, f"> **{kind}.** {markdown_text(text)}")


class ReportedStore(FitStore):
    """A store of fits that calls `listener` whenever a fit is reused or newly finished."""

    def __init__(self, folder: Path | None, prefix: str, listener: Listener) -> None:
        super().__init__(folder, prefix)
        self._listener = listener
        self._requested_at: dict[str, float] = {}

    def __repr__(self) -> str:
        return "<the run's stored fits>"

    def find(self, key: str) -> Fit | None:
        self._requested_at[key] = time.perf_counter()
        if fit := super().find(key):
            self._listener(fit, key, None)
        return fit

    def keep(self, key: str, fit: Fit) -> None:
        super().keep(key, fit)
        self._listener(fit, key, time.perf_counter() - self._requested_at[key])


def _changed(actual: Any, default: Any, names: Sequence[str]) -> list[str]:
    """List the named settings that differ from the default's, each as "name=value"."""
    values = {name: getattr(actual, name) for name in names}
    return [f"{name}={value}" for name, value in values.items() if value != getattr(default, name)]


def fit_name(fit: Fit) -> str:
    """A label for a fit: its model, fields and months, and whatever differs from the defaults."""
    title, preset = fit.model.family.preset()
    if fit.model.transition == "identity":
        title, preset = "Random walk", replace(preset, transition="identity")
    details = [span_label(month_numbers(fit.observed.time))]
    if missing := fit.observed.isnull().mean().item():
        details.append(f"{missing:.1%} missing")
    if fit.covariates:
        details.append("with covariates")
    if [*map(type, fit.model.layers)] != [*map(type, preset.layers)]:
        details.append(f"layers: {' and '.join(map(str, fit.model.layers))}")
    else:
        details += _changed(fit.model.layers[0], preset.layers[0], ("kappa", "overlap"))
    options = [name for name in vars(preset) if name not in ("layers", "kept", "noise")]
    details += _changed(fit.model, preset, options)
    details += _changed(fit.priors, Priors(), _PRIOR_SETTINGS)
    return f"{title} of {', '.join(fit.fields)} ({', '.join(details)})"
