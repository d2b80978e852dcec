"""The pages and the Markdown of a report, made from notebooks whose outputs are written here."""

import base64
import re

import mistune
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from stdm.runner.book.overview import overview
from stdm.runner.book.pages import render
from stdm.runner.book.report import write_report
from stdm.runner.out_folder import Record

PICTURE = base64.b64encode(b"not really a picture").decode()
OUTPUTS = {
    "image/png": (PICTURE, "data:image/png", ".png)"),
    "image/jpeg": (PICTURE, "data:image/jpeg", ".jpg)"),
    "image/svg+xml": ("<svg/>", "data:image/svg+xml", ".svg)"),
    "text/markdown": ("**bold**", "<strong>bold</strong>", "**bold**"),
    "text/latex": ("$x^2$", "<msup>", "$x^2$"),
    "text/html": ("<b>rich</b>", "<b>rich</b>", "<b>rich</b>"),
    "application/json": ({"key": "<1>"}, "&lt;1&gt;", "a stand-in"),
}


def finish(out, name, cells, **parts):
    (out / "notebooks").mkdir(exist_ok=True)
    cells = [new_markdown_cell(f"# Chapter {name}"), *cells]
    notebook = new_notebook(cells=cells, metadata={"papermill": {"input_path": None}})
    nbformat.write(notebook, out / "notebooks" / f"{name}.ipynb")
    Record(name, "smoke", title=f"Chapter {name}", seconds=1, **parts).save(out)
    write_report(out)
    return (out / f"notebooks/{name}.html").read_text(), (out / f"summary/{name}.md").read_text()


def printing(source, text, *tags):
    outputs = [new_output("stream", text=text)]
    return new_code_cell(source, metadata={"tags": list(tags)}, outputs=outputs)


@pytest.mark.parametrize("kind", OUTPUTS)
def test_every_kind_of_output_shows(tmp_path, kind):
    content, on_page, in_markdown = OUTPUTS[kind]
    output = new_output("display_data", {kind: content, "text/plain": "a stand-in"})
    page, chapter = finish(tmp_path, "01", [new_code_cell("x", outputs=[output])])
    assert on_page in page and in_markdown in chapter and "<script" not in page
    for link in re.findall(r"\]\((figures.*)\)", chapter):
        assert (tmp_path / "summary" / link).stat().st_size


def test_errors_show_without_their_colour_codes(tmp_path):
    error = new_output("error", ename="Oops", evalue="", traceback=["\x1b[31mOops: <b>\x1b[0m"])
    page, chapter = finish(tmp_path, "01", [new_code_cell("x", outputs=[error])])
    assert "Oops: &lt;b&gt;" in page and "Oops: <b>" in chapter and "\x1b" not in page + chapter


def test_parameters_set_up_and_solutions_are_folded_and_nothing_else(tmp_path):
    cells = [
        new_code_cell("default = 1", metadata={"tags": ["parameters"]}),
        new_code_cell("out = '/home/me'\nchosen = 2", metadata={"tags": ["injected-parameters"]}),
        printing("import hidden", "a note", "setup"),
        new_markdown_cell("## Exercises\nThe question, with $a_1 \\, b_2$ and `$code$`."),
        new_markdown_cell("### Solution 1"),
        printing("working", "the result"),
        new_markdown_cell("## What you learned\nThe lesson."),
    ]
    page, chapter = finish(tmp_path, "01", cells)
    for text in (page.partition("<h1")[2], chapter):
        in_view = re.sub(r"(?s)<details>.*?</details>", "", text)
        assert all(words in in_view for words in ("a note", "The question", "The lesson"))
        for folded in ("default", "chosen", "hidden", "working", "the result"):
            assert folded in text and folded not in in_view
        assert "/home/me" not in text
    assert 'href="#what-you-learned"' in page and 'id="what-you-learned"' in page
    assert "$`a_1 \\, b_2`$ and `$code$`" in chapter and "(#exercises)" in chapter


@pytest.mark.full
def test_chapters_link_in_order_under_at_most_five_answers(tmp_path):
    for name in "7361254":
        answer = {"question": f"Question {name}?", "text": "Yes.", "figure": "none"}
        finish(tmp_path, name, [], answers=[answer], fields=["a", "b"], findings=[f"Found {name}."])
    for opening in (tmp_path / "index.html", tmp_path / "summary/README.md"):
        found = re.findall(r"How do a and b|Question \d|Found \d", opening.read_text())
        assert "".join(text[-1] for text in found) == "b" + "12345" + "1234567"
    page = (tmp_path / "notebooks/3.html").read_text()
    assert 'rel="prev" href="2.html"' in page and 'rel="next" href="4.html"' in page
    assert 'href="5.html"' in page and "(4.md)" in (tmp_path / "summary/3.md").read_text()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("So $$a_1$$ holds.", "So $`\\displaystyle a_1`$ holds."),
        ("- $$a_1$$\n- next", "- $`\\displaystyle a_1`$\n- next"),
        ("1. First\n\n   $$\n   a_1\n   $$\n2. next", "\n   ```math\n   a_1\n   ```\n2. next"),
        ("> Quoted\n>\n> $$\n> a_1\n> $$", "\n> ```math\n> a_1\n> ```"),
        ("$$a_1$$\n\nfor \\$5, or \\$6.", "\n```math\na_1\n```\n\nfor \\$5, or \\$6."),
    ],
)
def test_a_displayed_formula_keeps_its_place(tmp_path, source, expected):
    page, chapter = finish(tmp_path, "01", [new_markdown_cell(source)])
    assert expected in chapter
    assert page.count("<msub>") == 1 and "$<math" not in page and "$$" not in page


@pytest.mark.parametrize("name", ["__x__", "_x_y_", "1e3", "None", "-x", "- x", "1. x", "# x"])
def test_a_fields_name_reads_the_same_in_the_markdown(tmp_path, name):
    finish(tmp_path, "01", [], fields=[name], findings=[f"{name} rose."])
    shown = mistune.html((tmp_path / "summary/README.md").read_text())
    assert f"How does {name} carry" in shown and f"<p>{name} rose.</p>" in shown


def test_the_opening_page_explains_its_own_terms_and_says_where_each_note_arose():
    first = Record("01_a", seconds=1, fields=["AOD"], notes=["Same.", "Own."])
    second = Record("02_b", seconds=1, notes=["Same."], findings=["It answers to 9 placebos."])
    assert overview([first, second])["notes"] == ["Same. (From 01, 02.)", "Own. (From 01.)"]

    def opening():
        return render("summary.md", **overview([first, second]))

    assert "AOD is" in opening() and "A placebo is" in opening()
    assert "T50 is" not in opening() and "The paper is" not in opening()
    for fields, is_said in ((["AOD", "T50"], True), (["AOD", "LWR", "T50"], False)):
        first.fields = fields
        assert ("longwave radiation, was not available" in opening()) == is_said


def test_the_opening_page_says_what_the_book_is_and_shows_three_parts(tmp_path):
    for name in ("01_a", "04_b", "05_c", "08_d", "09_e", "mine"):
        finish(tmp_path, name, [])
    parts = ["The method", "The paper", "Beyond the paper", "Other notebooks"]
    page, markdown = ((tmp_path / name).read_text() for name in ("index.html", "summary/README.md"))
    assert re.findall(r'<li class="part">(.*?)<', page)[:4] == parts
    assert re.findall(r"(?m)^### (.*)", markdown)[:4] == parts
    assert "This book is a course" in page and "Start with [Chapter 01_a](01_a.md)" in markdown


def test_source_in_markdown_is_highlighted(tmp_path):
    page, _ = finish(tmp_path, "01", [new_markdown_cell("```python\ndef f(): ...\n```")])
    assert '<span class="k">def</span>' in page
