"""The content of a report's opening page, gathered from the notebooks' records.

templates/opening.j2 has its wording and its tables.
"""

import os
import platform
from importlib.metadata import version
from typing import Any

from stdm.runner.out_folder import Record
from stdm.runner.profiles import PROFILES
from stdm.version import __version__

MAX_ANSWERS = 5  # the most that the opening page shows


def overview(records: list[Record]) -> dict[str, Any]:
    """The values for the templates index.html and summary.md."""
    parameters: dict[str, dict[str, None]] = {}  # the inner dicts serve as ordered sets
    for name, value in (item for record in records for item in record.parameters.items()):
        if value is not None:
            parameters.setdefault(name, {})[str(value)] = None
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "xarray")]
    return {
        "records": records,
        "answers": _answers(records),
        "notes": _notes(records),
        "parameters": parameters,
        "profiles": PROFILES,
        "versions": [f"stdm {__version__}", f"Python {platform.python_version()}", *libraries],
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
    }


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
