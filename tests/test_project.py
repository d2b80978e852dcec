"""That the parts of the project agree with each other."""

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
from stdm.runner.command import cli, parameters
from stdm.runner.command.course import find_notebooks
from stdm.runner.command.execute import Run, read_notebook

ROOT = Path(__file__).parents[1]
DOCS = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {*project["dependencies"], *project["optional-dependencies"]["test"]}
    expected = {need for need in expected if ";" not in need}  # markers concern PyPI's wheels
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


@pytest.mark.full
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
@pytest.mark.full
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


def test_the_cores_reading_order_names_all_its_files():
    named = set(re.findall(r"\w+\.py", stdm.core.__doc__))
    assert named == {path.name for path in ROOT.glob("stdm/core/[a-z]*.py")}


def test_the_files_that_the_docs_name_exist():
    for name in re.findall(r"`(\w+/[\w/]*\.py)`", "".join(map(Path.read_text, DOCS))):
        places = [ROOT / name, *ROOT.glob(f"stdm/**/{name}")]
        assert any(place.exists() for place in places), name


def test_the_committed_course_is_whole_small_and_mixed():
    course = ROOT / "reports/merra2-course"
    assert sum(path.stat().st_size for path in course.rglob("*")) < 12e6
    assert "Every fit listed below passes" in (course / "README.md").read_text()
    for name in ["README", *(path.stem for path in find_notebooks([]))]:
        for link in re.findall(r"\]\((\w[^)#]*\.\w+)", (course / f"{name}.md").read_text()):
            assert (course / link.replace("\\", "")).exists(), link
