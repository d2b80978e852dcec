"""What a notebook shows of progress bars and of refusals."""

import nbformat

from stdm.runner.command.execute import execute

CELLS = [
    """
from stdm.progress import progress_bar
for number in progress_bar(range(3), show=True, mininterval=0):
    print(number)
progress_bar(total=0, show=True).close()
""",
    """
import stdm
try:
    stdm.Priors(lam=-1)
except stdm.InputError:
    get_ipython().showtraceback()
""",
]


def test_a_bar_leaves_nothing_and_a_refusal_is_one_line(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.language_info = {"name": "python"}
    bars, refusal = execute(notebook, {}, tmp_path / "out.ipynb").cells
    assert [o.data["text/plain"] for o in bars.outputs if "data" in o] == [""]
    assert {o.name for o in bars.outputs if "name" in o} == {"stdout"}
    assert refusal.outputs[0].traceback == [
        "InputError: lam must be a finite number above 0, not -1."
    ]
