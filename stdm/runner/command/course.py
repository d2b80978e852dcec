"""Finding the notebooks, copying them for editing, and opening them in JupyterLab."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jupytext
import nbformat

from stdm.errors import InputError, listed
from stdm.files import write_text

# A wheel carries the notebooks inside the package; a checkout has them beside it.
_PLACES = [folder / "notebooks" for folder in Path(__file__).parents[2:4]]
NOTEBOOKS = _PLACES[0] if _PLACES[0].is_dir() else _PLACES[1]
USUAL_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_PAIRED = "ipynb,py:percent"  # JupyterLab then saves both whenever either is saved


def _numbered(folder: Path) -> list[Path]:
    sources = sorted(folder.glob("[0-9]*.py"))
    return [_latest_of_pair(path) for path in sources] or sorted(folder.glob("[0-9]*.ipynb"))


def _latest_of_pair(source: Path) -> Path:
    """An editor that knows no Jupytext changes the .ipynb alone."""
    twin = source.with_suffix(".ipynb")
    is_newer = twin.is_file() and twin.stat().st_mtime > source.stat().st_mtime
    is_paired = is_newer and f"formats: {_PAIRED}" in source.read_text("utf-8", "replace")
    if is_paired and _cells(twin) not in (None, _cells(source)):
        print(f"Using {twin.name}, which was edited after {source.name}.")
        return twin
    return source


def _cells(path: Path) -> list[str] | None:
    try:
        return [cell.source for cell in jupytext.read(path).cells]
    except Exception:  # a run says why, if this copy is the one to run
        return None


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """The notebooks named by number, name, path or folder. With no names, all of stdm's."""
    built_in, found = _numbered(NOTEBOOKS), []
    for name in names:
        path = Path(name).expanduser()
        matches = [source for source in built_in if name.zfill(2) in _names(source)]
        if path.is_file() and path.suffix in (".py", ".ipynb"):
            matches = [path]
        elif not matches and path.is_dir():
            matches = _numbered(path)
        if not matches:
            choices = listed([source.stem for source in built_in])
            raise InputError(f"There is no notebook {name!r}. Give a path, or one of {choices}.")
        found += matches
    found = list(dict.fromkeys(found)) or built_in
    if len({path.stem for path in found}) < len(found):
        raise InputError(
            "Two of these notebooks have the same name. Rename one, or run them apart."
        )
    return found


def _names(path: Path) -> tuple[str, ...]:
    """Such as 06, application, 06_application and 06_application.py."""
    return *path.stem.split("_", 1), path.stem, path.name


def copy_notebooks(folder: Path) -> None:
    """Each as a .py source, and as an .ipynb for papermill. Their results stay in the folder."""
    copies, edited = {}, []
    for path in _numbered(NOTEBOOKS):
        text = path.read_text("utf-8").replace('"../reports/lab"', '"reports/lab"')
        text = text.replace("#   jupytext:\n", f"#   jupytext:\n#     formats: {_PAIRED}\n", 1)
        notebook = jupytext.reads(text, "py:percent")
        notebook.metadata.language_info = {"name": "python"}
        source, twin = folder / path.name, folder / f"{path.stem}.ipynb"
        if not twin.exists():  # first, since Jupytext distrusts a source older than its twin
            copies[twin] = nbformat.writes(notebook)
        elif _cells(twin) != [cell.source for cell in notebook.cells]:
            edited.append(twin.name)
        if source.exists() and source.read_text("utf-8", "replace") != text:
            edited.append(source.name)
        copies[source] = text
    if edited:
        raise InputError(
            f"{folder} has its own versions of {listed(edited)}, so nothing was copied. Name "
            "another folder."
        )
    for path, text in copies.items():
        write_text(path, text)


def open_lab(folder: Path, options: Sequence[str]) -> int:
    """JupyterLab, set to open `.py` sources as notebooks without changing the user's settings."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. `stdm notebooks {folder}` makes it.")
    viewers = {
        "@jupyterlab/docmanager-extension:plugin": {
            "defaultViewers": {"python": "Jupytext Notebook"}
        }
    }
    with tempfile.TemporaryDirectory() as config:
        write_text(Path(config, "labconfig", "default_setting_overrides.json"), json.dumps(viewers))
        paths = os.pathsep.join(filter(None, [config, os.environ.get("JUPYTER_CONFIG_PATH")]))
        command = [sys.executable, "-m", "jupyterlab", f"--ServerApp.root_dir={folder}", *options]
        with subprocess.Popen(command, env=os.environ | {"JUPYTER_CONFIG_PATH": paths}) as server:
            while server.poll() is None:
                try:
                    server.wait()
                except KeyboardInterrupt:
                    continue  # the server gets the same Ctrl-C, and asks before it stops
        return server.returncode
