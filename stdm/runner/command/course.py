"""Finding the course's notebooks, copying them for editing, and opening them in JupyterLab.

Each notebook is a .py file in Jupytext's format. A user's copy is paired with an .ipynb file.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jupytext
import nbformat

from stdm.errors import InputError, listed
from stdm.files import write_text

# A wheel carries the notebooks inside the package; a checkout has them beside it.
_CANDIDATE_FOLDERS = [folder / "notebooks" for folder in Path(__file__).parents[2:4]]
NOTEBOOKS = _CANDIDATE_FOLDERS[0] if _CANDIDATE_FOLDERS[0].is_dir() else _CANDIDATE_FOLDERS[1]
DEFAULT_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
# The line of a notebook's header that makes JupyterLab save both files when either is saved.
_PAIRING = "formats: ipynb,py:percent"
# Where a built-in notebook saves its results, and where a copy of it does.
_OUT_FOLDERS = '"../reports/lab"', '"reports/lab"'


def _numbered_notebooks(folder: Path) -> list[Path]:
    """The folder's .py notebooks whose names start with a digit, or else such .ipynb files."""
    sources = sorted(folder.glob("[0-9]*.py"))
    return [_latest_of_pair(path) for path in sources] or sorted(folder.glob("[0-9]*.ipynb"))


def _latest_of_pair(source: Path) -> Path:
    """The .py `source`, or its paired .ipynb if that is newer and is the only one that was edited.

    An editor without Jupytext changes only the .ipynb. A copy or a checkout also gives it a new
    date, so both files are compared with the built-in notebook. If both differ, they are refused.
    """
    ipynb = source.with_suffix(".ipynb")
    is_newer = ipynb.is_file() and ipynb.stat().st_mtime > source.stat().st_mtime
    if not is_newer or _PAIRING not in source.read_text("utf-8", "replace"):
        return source
    original, cells = _cell_sources(NOTEBOOKS / source.name), _cell_sources(source)
    if _cell_sources(ipynb) in (None, cells, original):
        return source
    if cells != original:
        raise InputError(
            f"{source.name} and {ipynb.name} differ, and either may hold your latest edits. Name "
            "the one to run in place of its folder, or delete the .ipynb if it is out of date."
        )
    print(f"Using {ipynb.name}, which was edited after {source.name}.")
    return ipynb


def _cell_sources(path: Path) -> list[str] | None:
    """The text of a notebook's cells as a copy has them, or None if the file cannot be read."""
    try:
        return [cell.source.replace(*_OUT_FOLDERS) for cell in jupytext.read(path).cells]
    except Exception:  # `read_notebook` reports the error if this file is ever run
        return None


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """The paths of the notebooks given by number, name, path or folder, or else all of stdm's."""
    built_in, paths = _numbered_notebooks(NOTEBOOKS), []
    for name in names:
        path = Path(name).expanduser()
        matches = [source for source in built_in if name.zfill(2) in _accepted_names(source)]
        if path.is_file() and path.suffix in (".py", ".ipynb"):
            matches = [path]
        elif not matches and path.is_dir():
            matches = _numbered_notebooks(path)
        if not matches:
            choices = listed([source.stem for source in built_in])
            raise InputError(f"There is no notebook {name!r}. Give a path, or one of {choices}.")
        paths += matches
    paths = list(dict.fromkeys(paths)) or built_in
    if len({path.stem for path in paths}) < len(paths):
        raise InputError("Two notebooks have the same name. Rename one, or run them apart.")
    return paths


def _accepted_names(path: Path) -> tuple[str, ...]:
    """The names that select a notebook: 06, application, 06_application and 06_application.py."""
    return *path.stem.split("_", 1), path.stem, path.name


def copy_notebooks(folder: Path) -> None:
    """Copy each built-in notebook into `folder`, as a .py source and as an .ipynb for papermill.

    The copies save their results inside that folder. If any earlier copy there has been edited,
    nothing is copied.
    """
    copies, edited = {}, []
    for path in _numbered_notebooks(NOTEBOOKS):
        text = path.read_text("utf-8").replace(*_OUT_FOLDERS)
        text = text.replace("#   jupytext:\n", f"#   jupytext:\n#     {_PAIRING}\n", 1)
        notebook = jupytext.reads(text, "py:percent")
        notebook.metadata.language_info = {"name": "python"}
        source, ipynb = folder / path.name, folder / f"{path.stem}.ipynb"
        if not ipynb.exists():  # written first: Jupytext refuses a .py older than its .ipynb
            copies[ipynb] = nbformat.writes(notebook)
        elif _cell_sources(ipynb) != [cell.source for cell in notebook.cells]:
            edited.append(ipynb.name)
        if source.exists() and source.read_text("utf-8", "replace") != text:
            edited.append(source.name)
        copies[source] = text
    if edited:
        problem = f"{folder} has its own versions of {listed(edited)}, so nothing was copied."
        raise InputError(f"{problem} Name another folder.")
    for path, text in copies.items():
        write_text(path, text)


def open_lab(folder: Path, options: Sequence[str]) -> int:
    """Run JupyterLab in `folder` until it is stopped, and return its exit status.

    A temporary configuration makes it open .py files as notebooks, so the user's is unchanged.
    """
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. `stdm notebooks {folder}` makes it.")
    viewers = {"defaultViewers": {"python": "Jupytext Notebook"}}
    # Saved with a notebook, the playground's controls can still be shown after a restart.
    widgets = {"@jupyter-widgets/jupyterlab-manager:plugin": {"saveState": True}}
    settings = json.dumps({"@jupyterlab/docmanager-extension:plugin": viewers} | widgets)
    with tempfile.TemporaryDirectory() as config:
        write_text(Path(config, "labconfig", "default_setting_overrides.json"), settings)
        paths = os.pathsep.join(filter(None, [config, os.environ.get("JUPYTER_CONFIG_PATH")]))
        command = [sys.executable, "-m", "jupyterlab", f"--ServerApp.root_dir={folder}", *options]
        with subprocess.Popen(command, env=os.environ | {"JUPYTER_CONFIG_PATH": paths}) as server:
            while server.poll() is None:
                # The server gets the same Ctrl-C, and asks before it stops.
                with suppress(KeyboardInterrupt):
                    server.wait()
        return server.returncode
