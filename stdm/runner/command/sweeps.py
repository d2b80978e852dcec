"""A sweep: runs that differ in the value of one parameter, and the page that compares them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from stdm.errors import InputError
from stdm.files import write_text
from stdm.runner.book.pages import render
from stdm.runner.command.execute import Run
from stdm.runner.display import formatted, spreadsheet_text
from stdm.runner.out_folder import Record, claimed, file_name, finished_records, require_replaceable
from stdm.studies.comparison import log_score_table
from stdm.studies.scores import SCORES

SCORES_FILE = "scores.csv"


def sweep(run: Run, name: str, values: Sequence[Any], out: Path) -> None:
    """Repeat `run` for each of the `values` of the parameter `name`.

    Each value gets its own report in a folder inside `out`, and `out`/index.html compares them.
    """
    if len({repr(value) for value in values}) < max(2, len(values)):
        raise InputError("--sweep needs a name and two or more different values: --sweep kappa 1 2")
    if name in run.overrides:
        raise InputError(f"{name} is set by both -p and --sweep. Drop one.")
    runs = [Run(run.paths, run.settings, run.overrides | {name: value}) for value in values]
    labels = [file_name(str(value).replace(".", "_")) for value in values]
    folders = [f"{name}-{number}-{label}" for number, label in enumerate(labels, 1)]
    out = out.expanduser()
    with claimed(out):
        require_replaceable([out / "index.html", out / SCORES_FILE])
        run.write_parameters(out, sweep=[name, *values])
        for value, variant, folder in zip(values, runs, folders, strict=True):
            print(f"{name} = {value}", flush=True)
            variant.execute(out / folder)
        write_text(out / "index.html", _comparison(name, values, folders, out))


def _comparison(name: str, values: Sequence[Any], folders: list[str], out: Path) -> str:
    """The HTML of the comparison, with a section for each notebook that takes the parameter."""
    sections: dict[str, dict[str, Any]] = {}
    records, scored = [], []
    for value, folder in zip(values, folders, strict=True):
        for record in finished_records(out / folder):
            records.append(record)
            if record.score:
                scored.append((value, record))
            if name in record.parameters:
                empty: dict[str, Any] = {"findings": [], "figures": {}, "tables": {}}
                _add_run(sections.setdefault(record.title, empty), record, name, value, folder)
    page = {"name": name, "records": records, "runs": list(zip(values, folders, strict=True))}
    scores = _write_scores(name, scored, out / SCORES_FILE)
    return render("sweep.html", sections=sections, scores=scores, **page)


def _write_scores(name: str, scored: list[tuple[Any, Record]], path: Path) -> dict[str, Any] | None:
    """Write every run's score on later months as one CSV file, and return the table for the page.

    A difference is given only among runs that scored the same values after the same fitted data.
    """
    if not scored:
        path.unlink(missing_ok=True)
        return None
    scores = dict(enumerate(record.score for _, record in scored))
    rows = []
    for number, (value, record) in enumerate(scored):
        data = record.score["data"]
        comparable = {n: s["log_scores"] for n, s in scores.items() if s["data"] == data}
        row: dict[str, Any] = {"parameter": name, "value": str(value), "notebook": record.notebook}
        row |= {"months": record.score["months"], **log_score_table(comparable).loc[number]}
        if len(comparable) == 1:
            row |= {"difference": math.nan, "difference_se": math.nan}
        rows.append(row | {score: record.score[score] for score in SCORES})
    table = pd.DataFrame(rows)
    safe = table.assign(value=[v if isinstance(v, int | float) else str(v) for v, _ in scored])
    write_text(path, safe.map(spreadsheet_text).to_csv(index=False, lineterminator="\n"))
    shown = table.drop(columns="parameter").rename(columns={"value": name})
    return {"columns": list(shown), "rows": shown.map(formatted, digits=3).values.tolist()}


def _add_run(section: dict[str, Any], record: Record, name: str, value: Any, folder: str) -> None:
    """Add one run's answers, findings, key figures and key tables to its notebook's section.

    The runs' versions of a table are stacked into one, with the parameter as its first column.
    """
    answers = [answer["text"] for answer in record.answers]
    section["findings"].append((value, answers + record.findings))
    for figure in record.figures:
        if figure["key"]:
            section["figures"].setdefault(figure["file"], []).append((value, folder, figure))
    for table in record.tables:
        if table["key"]:
            empty = {"caption": table["caption"], "columns": [name, *table["columns"]], "rows": []}
            stacked = section["tables"].setdefault((table["file"], *table["columns"]), empty)
            stacked["rows"] += [[value, *row] for row in table["rows"]]
