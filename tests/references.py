"""nbval's references: the notebooks' code and printed output, on small synthetic data.

python tests/references.py [NOTEBOOK ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat

from stdm.runner.command import parameters
from stdm.runner.command.course import find_notebooks
from stdm.runner.command.execute import execute, read_notebook

FOLDER = Path(__file__).parent / "notebooks"
SETTINGS = {
    "profile": "smoke",
    "out": None,
    "progress": False,
    "jobs": 1,
    "n_lat": 12,
    "n_lon": 24,
    "window_step": 48,
    "gap_kinds": ["short"],
}
# For the notebooks that fit the climate model.
_SMALLER = {"n_lat": 8, "n_lon": 16, "chains": 1, "warmup": 3, "draws": 8}
OWN_SETTINGS = {
    "06": {"placebos": 39},
    "09": _SMALLER,
    "11": _SMALLER | {"placebos": 39},
    "12": _SMALLER | {"leads": [1, 6]},
    "13": _SMALLER | {"map_cells": 100},
    "14": {"placebos": 39},
}


def settings_for(path: Path, notebook: nbformat.NotebookNode) -> dict:
    settings = SETTINGS | OWN_SETTINGS.get(path.stem[:2], {})
    return {name: settings[name] for name in settings if name in parameters.declared(notebook)}


def remake(path: Path) -> None:
    notebook = read_notebook(path)
    values = settings_for(path, notebook)
    with tempfile.TemporaryDirectory() as folder:
        executed = execute(notebook, values, Path(folder, f"{path.stem}.ipynb"))
    executed.metadata = {"kernelspec": executed.metadata.kernelspec}
    executed.cells = [cell for cell in executed.cells if cell.cell_type == "code"]
    for number, cell in enumerate(executed.cells):
        cell.id, cell.metadata = str(number), {"tags": cell.metadata.get("tags", [])}
        for output in cell.get("outputs", []):
            if "data" in output:  # nbval compares the plain text alone
                output.data, output.metadata = {"text/plain": output.data["text/plain"]}, {}
    nbformat.write(executed, FOLDER / f"{path.stem}.ipynb")


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as in the tests
    for source in find_notebooks(sys.argv[1:]):
        remake(source)
