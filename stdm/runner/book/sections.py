"""A notebook as a reader meets it, with its parameters, set-up and solutions folded away."""

import ast
import re
from collections.abc import Collection, Iterator
from copy import deepcopy

from nbconvert.preprocessors import CoalesceStreamsPreprocessor
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell

WIDGET = "application/vnd.jupyter.widget-view+json"
WIDGET_NOTE = "Controls appear here when the notebook is run in JupyterLab."
SOURCES = ("data", "stations", "covariates", "sea", "long_data", "second_aerosol")
# Parameters that say where a run took place, and which a shared page should not give away.
PLACES = (*SOURCES, "out", "progress", "scheduler", "jobs")
_TITLES = {"parameters": "Parameters", "injected-parameters": "Parameters", "setup": "Set-up"}


def parts(notebook: NotebookNode) -> list[tuple[str, list[NotebookNode]]]:
    """Runs of cells, each with the title of its fold, or with "" if it is in plain view."""
    found: list[tuple[str, list[NotebookNode]]] = []
    for title, cell in _titled_cells(notebook):
        if found and found[-1][0] == title:
            found[-1][1].append(cell)
        else:
            found.append((title, [cell]))
    return found


def _titled_cells(notebook: NotebookNode) -> Iterator[tuple[str, NotebookNode]]:
    notebook, _ = CoalesceStreamsPreprocessor().preprocess(deepcopy(notebook), {})
    solution = ""  # the one that the cells now belong to
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown" and re.match(r"#{1,3} ", cell.source):
            heading = re.match(r"### (Solutions?[ \d]*)$", cell.source, re.MULTILINE)
            solution = heading[1] if heading else ""
            cell.source = cell.source[heading.end() if heading else 0 :]
        if "injected-parameters" in tags:
            cell.source = _without_places(cell.source)
        titles = [_TITLES[tag] for tag in tags if tag in _TITLES]
        if titles and cell.cell_type == "code":
            yield titles[0], new_code_cell(cell.source)
            if cell.outputs:  # notes about the data must not be hidden
                yield "", new_code_cell("", outputs=cell.outputs)
        else:
            yield solution, cell


def _without_places(source: str) -> str:
    lines = [ast.unparse(line) for line in ast.parse(source).body]
    kept = [line for line in lines if line.partition(" = ")[0] not in PLACES]
    return "\n".join(["# Set for this run, apart from its files and folders", *kept])


def anchor(title: str, taken: Collection[str] = ()) -> str:
    """A heading's name in a link, as code hosts make it."""
    name = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
    numbered = (f"{name}-{number}" if number else name for number in range(len(taken) + 1))
    return next(candidate for candidate in numbered if candidate not in taken)
