"""What a notebook shows and keeps for the report: figures, tables, findings and notes."""

import base64
import html
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from stdm import plots
from stdm.data.months import month_numbers, span_label
from stdm.files import atomic_write
from stdm.fitting import diagnostics
from stdm.fitting.result import Fit
from stdm.fitting.store import FitStore
from stdm.models import Priors
from stdm.plots.style import as_small_png
from stdm.runner.display import formatted, markdown_table, markdown_text, show, spreadsheet_text
from stdm.runner.out_folder import Record, discard, file_name, require_own

SIMULATED = "Synthetic data, simulated in this notebook"

_PRIOR_SETTINGS = ("lam", "own_mean", "cross_mean", "a_tau", "b_tau", "a_sigma", "b_sigma")
# Takes a fit, its key, and the seconds since it was asked for, or None if it was stored.
Listener = Callable[[Fit, str, float | None], None]


class Recorder:
    """`out` is the folder that keeps the results; with None they are only shown."""

    def __init__(self, record: Record, out: Path | None) -> None:
        self.record, self.out = record, out
        if out:
            discard(out, record.notebook)
        self._save()

    def figure(
        self, figure: Figure, name: str, caption: str, key: bool = False, simulated: bool = False
    ) -> None:
        """Show and keep a figure. `key` marks a main result; `simulated` labels made-up data."""
        if simulated:
            plots.mark_synthetic(figure, SIMULATED)
        elif self.record.synthetic:
            plots.mark_synthetic(figure)
        picture, file = as_small_png(figure), self._figure_file(name)
        self._store(self.record.figures, {"file": file, "caption": caption, "key": key}, picture)
        bundle = {"image/png": base64.b64encode(picture).decode(), "text/plain": f"Figure: {name}"}
        display(bundle, raw=True, metadata={"image/png": {"alt": caption, "file": file}})
        show(caption, f"<p><em>{html.escape(caption)}</em></p>", f"*{markdown_text(caption)}*")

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
        safe = flat.map(spreadsheet_text).rename(columns=spreadsheet_text)
        content = safe.to_csv(index=False, lineterminator="\n").encode()
        text = flat.astype(object).map(lambda value: formatted(value, digits))
        columns, rows = list(map(str, text.columns)), text.values.tolist()
        item = {"file": f"tables/{self._file_stem(name)}.csv", "caption": caption, "key": key}
        self._store(self.record.tables, item | {"columns": columns, "rows": rows}, content)
        show(
            f"{caption}\n{text.to_string(index=False)}",
            f"<p><em>{html.escape(caption)}</em></p>{text.to_html(index=False, border=0)}",
            f"*{markdown_text(caption)}*\n\n{markdown_table(columns, rows)}",
        )

    def finding(self, text: str) -> None:
        """State a result of this run, here and under its chapter in the report."""
        if text not in self.record.findings:
            self.record.findings.append(text)
        self._save()
        _show_statement("Finding", text)

    def answer(self, question: str, text: str, figure: str) -> None:
        """Give a main result in plain words. The report opens with it, beside the named figure."""
        item = {"question": question, "text": text, "figure": self._figure_file(figure)}
        self._keep(self.record.answers, "question", item)
        _show_statement("Answer", text)

    def note_warnings(self) -> None:
        """From now on, turn this process's warnings to users into notes, here and in the report."""
        as_usual = warnings.showwarning

        def as_note(message: Warning | str, category: type[Warning], *details: Any) -> None:
            if issubclass(category, UserWarning):
                self._note(str(message))
            else:
                as_usual(message, category, *details)

        warnings.showwarning = as_note  # type: ignore[assignment]

    @contextmanager
    def noting_warnings(self, *expected: type[Warning]) -> Iterator[None]:
        """The same for one block, and but for the `expected` kinds."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        for warning in caught:
            if issubclass(warning.category, UserWarning) and warning.category not in expected:
                self._note(str(warning.message))

    def _note(self, text: str) -> None:
        if text not in self.record.notes:
            self.record.notes.append(text)
            self._save()
            print(f"Note: {text}")

    def _note_fit(self, name: str, fit: Fit, key: str, seconds: float | None) -> None:
        """A fit that this notebook has made keeps its line, however often it is then reused."""
        about = {"name": name, "key": key, "seconds": seconds, "basis": fit.model.size}
        about |= fit.settings | diagnostics.overview(fit.mixing)
        if seconds is not None or all(earlier["key"] != key for earlier in self.record.fits):
            self._keep(self.record.fits, "key", about)
        label = f"{name}, a stored fit" if seconds is None else name
        print(f"{label}: {diagnostics.verdict(fit.mixing)}")

    def _file_stem(self, name: str) -> str:
        return f"{file_name(self.record.notebook)}/{file_name(name)}"

    def _figure_file(self, name: str) -> str:
        return f"figures/{self._file_stem(name)}.png"

    def _store(self, items: list[dict[str, Any]], item: dict[str, Any], content: bytes) -> None:
        """The record comes first, because it is what marks the file as stdm's own."""
        if self.out and all(earlier["file"] != item["file"] for earlier in items):
            require_own([self.out / item["file"]])
        self._keep(items, "file", item)
        if self.out:
            with atomic_write(self.out / item["file"]) as scratch:
                scratch.write_bytes(content)

    def _keep(self, items: list[dict[str, Any]], identity: str, item: dict[str, Any]) -> None:
        """A cell that is run again replaces what it made before."""
        others = [earlier for earlier in items if earlier[identity] != item[identity]]
        items[:] = [*others, item]
        self._save()

    def _save(self) -> None:
        if self.out:
            self.record.save(self.out)


def _show_statement(kind: str, text: str) -> None:
    show(
        f"{kind}: {text}",
        f'<p class="statement"><strong>{kind}.</strong> {html.escape(text)}</p>',
        f"> **{kind}.** {markdown_text(text)}",
    )


class ReportedStore(FitStore):
    def __init__(self, folder: Path | None, prefix: str, listener: Listener) -> None:
        super().__init__(folder, prefix)
        self._listener = listener
        self._asked_at: dict[str, float] = {}

    def __repr__(self) -> str:
        return "<the run's stored fits>"

    def find(self, key: str) -> Fit | None:
        self._asked_at[key] = time.perf_counter()
        if found := super().find(key):
            self._listener(found, key, None)
        return found

    def keep(self, key: str, fit: Fit) -> None:
        super().keep(key, fit)
        self._listener(fit, key, time.perf_counter() - self._asked_at[key])


def fit_name(fit: Fit) -> str:
    """With whatever tells it from a plain fit of that model to those months."""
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
    options = [name for name in vars(preset) if name not in ("layers", "kept", "noise")]
    for given, usual, names in (
        (fit.model, preset, options),
        (fit.priors, Priors(), _PRIOR_SETTINGS),
    ):
        for name in names:
            if (value := getattr(given, name)) != getattr(usual, name):
                details.append(f"{name}={value}")
    return f"{title} of {', '.join(fit.fields)} ({', '.join(details)})"
