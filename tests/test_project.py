"""That the parts of the project agree with each other."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
import yaml
from references import FOLDER

import stdm
from stdm.runner import cli, parameters
from stdm.runner.course import find_notebooks
from stdm.runner.execute import Run, read_notebook

ROOT = Path(__file__).parents[1]
DOCS = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each may import only from those before it.
STAGES = [
    "version", "errors", "files", "data", "model",
    "sampler", "posterior", "fitting", "analysis", "plots", "runner",
]  # fmt: skip


def test_imports_run_one_way():
    for path in ROOT.glob("stdm/**/*.py"):
        stage = path.relative_to(ROOT / "stdm").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if stage in STAGES and isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *inner in ((prefix + alias.name).split(".") for alias in node.names):
                    assert package != "stdm" or STAGES.index(inner[0]) <= STAGES.index(stage), path
                    assert stage != "sampler" or package not in (
                        "xarray",
                        "pandas",
                        "matplotlib",
                    ), path


def test_released_module_names_still_import():
    from stdm.basis import unit_vectors
    from stdm.data.readers import cf, levels, times
    from stdm.model import TRANSITIONS, Model, Priors
    from stdm.noise import Noise
    from stdm.simulation import simulate

    assert (Model, Priors, simulate) == (stdm.Model, stdm.Priors, stdm.simulate)
    assert unit_vectors is stdm.model.basis.unit_vectors and Noise is stdm.model.noise.Noise
    assert "full" in TRANSITIONS
    assert (cf.Selection, cf.select) == (levels.Selection, levels.select)
    assert cf.time_steps is times.time_steps


def test_the_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {*project["dependencies"], *project["optional-dependencies"]["test"]}
    assert {*conda, *pip["pip"]} == expected | {
        f"python{project['requires-python']}",
        "pip",
        "-e .",
    }


@pytest.mark.parametrize("path", find_notebooks([]), ids=lambda path: path.stem)
def test_each_reference_is_its_notebook_with_real_outputs(path):
    source, stored = read_notebook(path), nbformat.read(FOLDER / f"{path.stem}.ipynb", 4)
    own = [cell for cell in stored.cells if "injected-parameters" not in cell.metadata.tags]
    code = [cell.source for cell in source.cells if cell.cell_type == "code"]
    assert [cell.source for cell in own] == code, "Run `make references`."
    assert all(cell.execution_count for cell in own)
    assert len(re.findall(r"\d\.\d\d", str([cell.get("outputs") for cell in own]))) >= 3
    assert {"profile", "out"} <= set(parameters.declared(source))
    for heading in (
        "**Aim.**",
        "**Prerequisites.**",
        "**Time.**",
        "## Exercises",
        "## What you learned",
    ):
        assert heading in path.read_text()


def test_nbval_fails_when_a_number_changes(tmp_path):
    notebook = nbformat.read(FOLDER / "03_regression_reformulation.ipynb", 4)
    output = next(
        o for c in notebook.cells for o in c.get("outputs", []) if "Z is 1440" in o.get("text", "")
    )
    output.text = output.text.replace("1440", "1441")
    nbformat.write(notebook, tmp_path / "changed.ipynb")
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "--nbval",
        "--nbval-current-env",
        "changed.ipynb",
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1 and "Z is 1441" in result.stdout and "1 failed" in result.stdout


@pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")
@pytest.mark.parametrize("page", DOCS, ids=lambda page: page.name)
def test_the_examples_and_links_in_the_docs_work(page, tmp_path, monkeypatch):
    text, namespace = page.read_text(), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"(?ms)^```python\n(.*?)^```", text):
        exec(example, namespace)
    for command in re.findall(r"(?m)^stdm run .*", text.replace("\\\n", "")):
        arguments = cli.parser().parse_args(shlex.split(command, comments=True)[1:])
        given = {name: parameters.parse_value(value) for name, value in arguments.parameters}
        Run(find_notebooks([name for name in arguments.notebooks if name.isdigit()]), {}, given)


def test_the_docs_name_the_whole_interface():
    text = "".join(page.read_text() for page in DOCS)
    declared = {
        name for path in find_notebooks([]) for name in parameters.declared(read_notebook(path))
    }
    assert [
        name for name in (*stdm.__all__, *declared) if not re.search(rf"[`.-]{name}\b", text)
    ] == []


def test_the_reading_order_names_functions_that_exist():
    rows = re.findall(r"(?m)^\| \d+ \|.*\|(.*)\|.*\|$", (ROOT / "docs/contributing.md").read_text())
    assert len(rows) > 10
    for row in rows:
        if link := re.search(r"\(\.\./(.*?)\)", row):
            source = (ROOT / link[1]).read_text()
        for name in re.findall(r"`(?:\w+\.)?(\w+)`", row):
            assert re.search(rf"(def|class) {name}\b", source), name


def test_the_committed_course_is_whole_small_and_mixed():
    course = ROOT / "reports/merra2-course"
    assert sum(path.stat().st_size for path in course.rglob("*")) < 12e6
    assert "Every fit passes" in (course / "README.md").read_text()
    for name in ["README", *(path.stem for path in find_notebooks([]))]:
        for link in re.findall(r"\]\((\w[^)#]*\.\w+)", (course / f"{name}.md").read_text()):
            assert (course / link.replace("\\", "")).exists(), link
