"""The content of a report's opening page, gathered from the notebooks' records.

Each table is a dict of its caption, columns and rows.
"""

import os
import platform
from importlib.metadata import version
from typing import Any

from stdm.runner.out_folder import Record
from stdm.runner.profiles import PROFILES
from stdm.version import __version__

MAX_ANSWERS = 5  # the most that the opening page shows
# Definitions, each of which is shown only if the page uses its term.
TERMS = {
    "AOD": "AOD is aerosol optical depth.",
    "LWR": "LWR is outgoing longwave radiation.",
    "T50": "T50 is the air temperature at 50 hPa, about 20 km up.",
    "paper": "The paper is Garrett, Shand and Huerta's study of the 1991 Pinatubo eruption.",
    "climate model": "The climate model is stdm's statistical extension of the paper's model.",
    "placebo": "A placebo is a copy of the cause with the wrong timing.",
}


def overview(records: list[Record]) -> dict[str, Any]:
    """The values for the templates index.html and summary.md."""
    fits = [fit for record in records for fit in record.fits]
    timings = _table("Timings", list(map(_timing_row, records)))
    convergence = _table("Convergence", [_fit_row(r, fit) for r in records for fit in r.fits])
    return {
        "records": records,
        "question": _question(records),
        "terms": _terms(records),
        "answers": _answers(records),
        "synthetic": any(record.synthetic for record in records),
        "data": _data_description(records),
        "profile": _distinct(records, "profile"),
        "notes": _notes(records),
        "fits": len(fits),
        "poorly_mixed": sum(bool(fit["poorly_mixed"]) for fit in fits),
        "details": [_run_table(records), timings, convergence],
    }


def _question(records: list[Record]) -> str:
    """The page's title: a question about the fields that the run used."""
    fields = next((record.fields for record in records if record.fields), [])
    if not fields:
        return "How does one month's map shape the next?"
    if len(fields) == 1:
        return f"How does {fields[0]} carry over from month to month?"
    return f"How do {', '.join(fields[:-1])} and {fields[-1]} drive each other?"


def _terms(records: list[Record]) -> str:
    """The definitions of those `TERMS` that occur in the fields' names, answers or findings."""
    page_text = str([(record.fields, record.answers, record.findings) for record in records])
    return " ".join(meaning for term, meaning in TERMS.items() if term in page_text)


def _answers(records: list[Record]) -> list[dict[str, Any]]:
    """The answers that open the report, each with its figure and its notebook's record.

    If no notebook gives an answer, each one's first finding and first key figure are used instead.
    """
    has_answers = any(record.answers for record in records)
    answers = []
    for record in records:
        figures = {figure["file"]: figure for figure in record.figures}
        for answer in record.answers:
            answers.append(answer | {"figure": figures.get(answer["figure"]), "record": record})
        if not has_answers and record.findings:
            key_figure = next((figure for figure in figures.values() if figure["key"]), None)
            answer = {"question": record.title, "text": record.findings[0]}
            answers.append(answer | {"figure": key_figure, "record": record})
    return answers[:MAX_ANSWERS]


def _notes(records: list[Record]) -> list[str]:
    """Each distinct note, followed by the numbers of the notebooks that gave it."""
    notebooks_by_note: dict[str, list[str]] = {}
    for record in records:
        for note in record.notes:
            notebooks_by_note.setdefault(note, []).append(record.notebook.split("_")[0])
    return [f"{note} (From {', '.join(numbers)}.)" for note, numbers in notebooks_by_note.items()]


def _data_description(records: list[Record]) -> str:
    return _distinct(records, "data") or "Simulated in the notebooks"


def _distinct(records: list[Record], attribute: str) -> str:
    """The different non-empty values of one attribute of the records, joined by semicolons."""
    return "; ".join(dict.fromkeys(filter(None, (getattr(r, attribute) for r in records))))


def _run_table(records: list[Record]) -> dict[str, Any]:
    """The table of the run's data, profile, parameters, software versions and machine."""
    values_used: dict[str, dict[str, None]] = {}  # the inner dicts serve as ordered sets
    for record in records:
        for name, value in record.parameters.items():
            if value is not None:
                values_used.setdefault(name, {})[str(value)] = None
    profiles = dict.fromkeys(record.profile for record in records if record.profile)
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "xarray")]
    versions = [f"stdm {__version__}", f"Python {platform.python_version()}", *libraries]
    seeds = values_used.pop("seed", ["–"])
    parameters = [f"{name} = {' or '.join(values)}" for name, values in values_used.items()]
    items = {
        "Data": _data_description(records),
        "Profile": "; ".join(f"{name}: {PROFILES[name].purpose}" for name in profiles),
        "Seed": " or ".join(seeds),
        "Parameters": ", ".join(parameters),
        "Versions": ", ".join(versions),
        "Machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
    }
    return _table("Data and settings", [{"Item": name, "Value": items[name]} for name in items])


def _table(caption: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """A table from its rows, each of which is a dict by column heading."""
    columns = list(rows[0]) if rows else []
    return {"caption": caption, "columns": columns, "rows": [[*row.values()] for row in rows]}


def _timing_row(record: Record) -> dict[str, Any]:
    """How long a notebook took, and on what."""
    row = {"Notebook": record.notebook, "Profile": record.profile}
    return row | {"Data": record.data.partition(" (")[0] or "–", "Seconds": f"{record.seconds:.0f}"}


def _fit_row(record: Record, fit: dict[str, Any]) -> dict[str, Any]:
    """One fit's row, by column heading.

    K is the number of basis functions, FFBS is forward filtering and backward sampling, and ESS is
    the effective sample size.
    """
    engine = fit["engine"]
    if fit["ffbs_fallbacks"]:
        engine += f", FFBS in {fit['ffbs_fallbacks']} sweeps"
    return {
        "Fit": f"{record.notebook.split('_')[0]}: {fit['name']}",
        "K": fit["basis"],
        "Chains × (warm-up + draws)": f"{fit['chains']} × ({fit['warmup']} + {fit['draws']})",
        "Engine": engine,
        "Ready after (s)": "reused" if fit["seconds"] is None else f"{fit['seconds']:.0f}",
        "Highest R-hat": f"{fit['highest_r_hat']:.3f}",
        "Lowest ESS": f"{fit['lowest_ess']:.0f}",
        "Poorly mixed": f"{fit['poorly_mixed']} of {fit['parameters']}",
        "File in fits/": fit.get("file", "–"),
    }
