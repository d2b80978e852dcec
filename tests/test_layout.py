"""The paper's part of stdm stands alone, and shared code knows no model but through `Family`."""

import ast
import io
import os
import shutil
import subprocess
import sys
import tarfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm.models.interface import Family, Predictor

ROOT = Path(__file__).parents[1]
# Each part may import only from itself and from those before it.
PARTS = [
    "core", "version", "lazy", "released", "errors", "files", "progress", "data", "models",
    "fitting", "studies", "plots", "runner", "toolkit",
]  # fmt: skip
# The modules that hold tables of names, which are resolved on first use.
TABLES = {"released", "models.model", "runner.command.cli"}


def parsed(package):
    """{dotted name within the package: syntax tree}."""
    return {
        ".".join(path.relative_to(package).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in package.rglob("*.py")
    }


SOURCES = parsed(ROOT / "stdm")


def imports(tree):
    """The dotted name of everything that a module imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def loaded_by(code):
    """The modules of stdm that a new Python has loaded after running the code."""
    code += "\nimport sys; print(*(name for name in sys.modules if name.startswith('stdm.')))"
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_imports_run_one_way():
    for module, tree in SOURCES.items():
        part = module.split(".")[0]
        if part not in ("__init__", "__main__", "released"):
            inner = [name.split(".")[1] for name in imports(tree) if name.startswith("stdm.")]
            assert all(PARTS.index(name) <= PARTS.index(part) for name in inner), module


def test_the_rest_names_the_toolkit_only_in_its_tables():
    for module, tree in SOURCES.items():
        if not module.startswith("toolkit") and module not in TABLES:
            docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            texts = [node for node in ast.walk(tree) if isinstance(node, ast.Constant)]
            assert not any("toolkit." in str(n.value) for n in set(texts) - docstrings), module


def test_the_core_is_short_and_needs_only_numpy_scipy_and_numba():
    allowed = {"stdm", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
    for module, tree in SOURCES.items():
        if module.startswith("core."):
            assert {name.split(".")[0] for name in imports(tree)} <= allowed, module
    lines = sum(path.read_text().count("\n") for path in ROOT.glob("stdm/core/*.py"))
    reference_help = "".join(name.__doc__ for name in (stdm.core.sample, stdm.core.Draws))
    assert lines - reference_help.count("\n") < 800


def test_a_file_name_finds_one_thing():
    """Only the models' folders repeat names, since each model has the same parts."""
    models = ("models.paper.", "toolkit.layered.", "toolkit.climate.")
    names = Counter(name.split(".")[-1] for name in SOURCES if not name.startswith(models))
    repeated = {name for name, count in names.items() if count > 1}
    assert repeated == {"__init__", "figures"}  # each subject of the toolkit has its figures


@pytest.mark.full
def test_drawing_a_basis_function_loads_little():
    loaded = loaded_by("import stdm; stdm.wendland([0.5]); stdm.IcosahedralLayer(1).centres")
    assert {name.split(".")[1] for name in loaded} <= set(PARTS[: PARTS.index("fitting")])
    assert len([name for name in loaded if not name.startswith("stdm.core")]) < 12


@pytest.mark.full
def test_fitting_the_papers_model_loads_no_reader_plot_runner_or_toolkit():
    loaded = loaded_by("""
import stdm
y = stdm.anomalies(stdm.synthetic_fields(0, 4, 8))
fit = stdm.fit(y, stdm.Model.paper(1), chains=1, warmup=0, draws=2, progress=False)
fit.transition_map(), fit.predict(), fit.forecast(1), fit.stability(), fit.impulse_response("AOD")
""")
    assert "stdm.fitting.api" in loaded
    unwanted = ("stdm.data.readers", "stdm.plots", "stdm.runner", "stdm.toolkit")
    assert [name for name in loaded if name.startswith(unwanted)] == []


@pytest.mark.full
@pytest.mark.timeout(600)
def test_notebooks_1_to_6_run_with_the_toolkit_deleted(tmp_path):
    ignored = shutil.ignore_patterns("toolkit")
    shutil.copytree(ROOT / "stdm", tmp_path / "stdm", ignore=ignored)
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}  # which the kernels inherit
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert "No module named 'stdm.toolkit'" in python("-c", "import stdm; stdm.fill").stderr
    small = ["--profile", "smoke", "-p", "n_lat", "12", "-p", "n_lon", "24", "--jobs", "1"]
    run = python("-m", "stdm", "run", *"123456", *small, "--out", "report")
    assert run.returncode == 0, run.stderr
    assert len(list(tmp_path.glob("report/notebooks/*.html"))) == 6


def members(tree):
    """The methods and attributes that a module's classes define."""
    for record in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for line in record.body:
            targets = getattr(line, "targets", [getattr(line, "target", line)])
            yield from (getattr(name, "id", getattr(name, "name", "")) for name in targets)
        for node in ast.walk(record):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr


def attributes(tree):
    return {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}


def trespasses(sources, folder):
    """(module, name) for each use of what only one model's classes have, outside its folder.

    A module of the toolkit may use a model that it imports by name.
    """
    inside = {module: tree for module, tree in sources.items() if module.startswith(folder)}
    outside = {module: tree for module, tree in sources.items() if module not in inside}
    shared = {name for tree in outside.values() for name in members(tree)}
    shared |= {getattr(line, "name", "") for tree in outside.values() for line in tree.body}
    for library in (
        np,
        np.ma,
        np.linalg,
        np.ndarray,
        pd.DataFrame,
        xr.Dataset,
        xr.DataArray,
        str,
        Path,
    ):
        shared |= set(dir(library))
    private = {name for tree in inside.values() for name in members(tree)} - shared
    return {
        (module, name)
        for module, tree in outside.items()
        if module != "released"
        and not any(name.startswith(f"stdm.{folder}") for name in imports(tree))
        for name in attributes(tree) & private
    }


@pytest.mark.full
@pytest.mark.parametrize("folder", ["models.paper", "toolkit.layered", "toolkit.climate"])
def test_no_code_uses_what_only_one_model_has_without_importing_that_model(folder):
    assert trespasses(SOURCES, folder) == set()


@pytest.mark.full
def test_that_check_finds_a_release_that_reached_into_the_climate_model(tmp_path):
    archive = subprocess.run(["git", "archive", "a1d2001", "stdm"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the releases' history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as release:
        release.extractall(tmp_path, filter="data")
    found = trespasses(parsed(tmp_path / "stdm"), "models.climate")
    assert ("analysis.filling.fills", "listen_to") in found


def test_the_shared_code_never_asks_which_model_it_has():
    for module, tree in SOURCES.items():
        if not module.startswith(("toolkit", "models.paper", "models.model", "released")):
            assert not any(name.startswith("stdm.models.paper") for name in imports(tree)), module
            assert "is_climate" not in attributes(tree), module
            assert "model.noise" not in ast.unparse(tree), module


def test_the_shared_interface_holds_only_what_shared_code_asks():
    shared = [tree for module, tree in SOURCES.items() if not module.startswith("toolkit")]
    asked = {name for tree in shared for name in attributes(tree)}
    offered = {name for kind in (Family, Predictor) for name in vars(kind) if name[0] != "_"}
    assert offered - asked == set()
