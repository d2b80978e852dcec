"""Dividing a notebook into sections for the report, in HTML and Markdown alike.

The parameters, the set-up code and the solutions to exercises are collapsed under a title.
"""

import ast
import re
from collections.abc import Collection, Iterator
from copy import deepcopy
from itertools import groupby

from nbconvert.preprocessors import CoalesceStreamsPreprocessor
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell

WIDGET = "application/vnd.jupyter.widget-view+json"  # the MIME type of interactive controls
WIDGET_NOTE = "Controls appear here when the notebook is run in JupyterLab."
# Parameters that name data files.
SOURCES = ("data", "stations", "places", "covariates", "sea", "long_data", "second_aerosol")
# Parameters that describe the user's files and machine, which a shared page should not reveal.
LOCAL_PARAMETERS = (*SOURCES, "out", "progress", "scheduler", "jobs")
# The title under which a code cell is collapsed, by the cell's tag.
_TITLES = {"parameters": "Parameters", "injected-parameters": "Parameters", "setup": "Set-up"}


def cell_groups(notebook: NotebookNode) -> list[tuple[str, list[NotebookNode]]]:
    """Runs of consecutive cells, each with the title that it is collapsed under, or "" if none."""
    groups = groupby(_titled_cells(notebook), key=lambda pair: pair[0])
    return [(title, [cell for _, cell in group]) for title, group in groups]


def _titled_cells(notebook: NotebookNode) -> Iterator[tuple[str, NotebookNode]]:
    """Yield a copy of each cell, with the title that it is collapsed under, or "" if none.

    A solution runs from its "### Solution" heading to the next heading of level 1, 2 or 3.
    """
    notebook, _ = CoalesceStreamsPreprocessor().preprocess(deepcopy(notebook), {})
    solution = ""  # the title of the exercise's solution that the cells are in, if any
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown" and re.match(r"#{1,3} ", cell.source):
            heading = re.match(r"### (Solutions?[ \d]*)$", cell.source, re.MULTILINE)
            solution = heading[1] if heading else ""
            cell.source = cell.source[heading.end() if heading else 0 :]
        if "injected-parameters" in tags:
            cell.source = _without_local_parameters(cell.source)
        titles = [_TITLES[tag] for tag in tags if tag in _TITLES]
        if titles and cell.cell_type == "code":
            yield titles[0], new_code_cell(cell.source)
            if cell.outputs:  # notes about the data must not be hidden
                yield "", new_code_cell("", outputs=cell.outputs)
        else:
            yield solution, cell


def _without_local_parameters(source: str) -> str:
    """The cell of parameters that papermill injected, less those about files and the machine."""
    lines = [ast.unparse(line) for line in ast.parse(source).body]
    shareable = [line for line in lines if line.partition(" = ")[0] not in LOCAL_PARAMETERS]
    return "\n".join(["# Set for this run, apart from its files and folders", *shareable])


def anchor(title: str, taken: Collection[str] = ()) -> str:
    """The link target of a heading, as GitHub makes it, numbered if the name is already `taken`."""
    name = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
    numbered = (f"{name}-{number}" if number else name for number in range(len(taken) + 1))
    return next(candidate for candidate in numbered if candidate not in taken)
