"""Users' copies of each release's notebooks, and of the examples in its docs, still run."""

import ast
import re
from pathlib import Path

import pytest
from references import settings_for
from released.history import RELEASES, examples, files, pages, read

from stdm.runner.command.execute import execute, read_notebook

EXAMPLE_PAGES = {
    "ac8363e": "performance python",
    "b9fd59a": "README data events filling forecasts performance python",
    "a1d2001": "README data events filling forecasts performance python stations",
}


def code_by_page(release):
    found = {Path(name).stem: examples(text) for name, text in pages(release).items()}
    return {page: code for page, code in found.items() if code}


def statements(code):
    """Without comments or layout, which do not change what an example does."""
    return [ast.dump(node) for node in ast.parse("\n".join(code)).body]


@pytest.mark.parametrize("release", RELEASES)
def test_no_notebook_or_page_of_examples_is_left_out(release):
    assert len(files(release, "notebooks")) == RELEASES[release]
    assert set(code_by_page(release)) == set(EXAMPLE_PAGES[release].split())


@pytest.mark.parametrize("release", RELEASES)
def test_what_the_notebooks_and_docs_import_is_still_there(release):
    texts = [read(release, name) for name in files(release, "notebooks")]
    text = "\n".join([*texts, *pages(release).values()])
    imports = set(re.findall(r"(?m)^ *(from stdm\S* import (?:\([^)]*\)|.*))", text))
    assert len(imports) >= 5
    for statement in imports:
        exec(statement, {})


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("release", "page"),
    [(release, page) for release, names in EXAMPLE_PAGES.items() for page in names.split()],
)
def test_the_examples_in_a_releases_docs_run(release, page, tmp_path, monkeypatch):
    code = code_by_page(release)[page]
    own = statements(code)
    for later in list(RELEASES)[list(RELEASES).index(release) + 1 :]:
        if statements(code_by_page(later).get(page, []))[: len(own)] == own:
            return  # the later release's test runs this very code
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in code:
        exec(example, namespace)


@pytest.mark.full
@pytest.mark.parametrize(
    ("release", "number"), [(name, n) for name, count in RELEASES.items() for n in range(count)]
)
def test_a_users_copy_of_a_released_notebook_runs(release, number, tmp_path):
    name = files(release, "notebooks")[number]
    path = tmp_path / Path(name).name
    path.write_text(read(release, name))
    notebook = read_notebook(path)
    executed = execute(notebook, settings_for(path, notebook), tmp_path / "executed.ipynb")
    assert all(cell.execution_count for cell in executed.cells if cell.cell_type == "code")
