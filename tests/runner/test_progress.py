"""What a notebook shows of progress bars and of refusals."""

import nbformat
import pytest
from nbclient import NotebookClient

from stdm import InputError
from stdm.runner import check_parameters

CELLS = [
    """
from stdm.progress import progress_bar
for number in progress_bar(range(3), show=True, mininterval=0):
    print(number)
progress_bar(total=0, show=True).close()
""",
    """
import stdm
stdm.Priors(lam=-1)
""",
]


@pytest.mark.full
def test_a_bar_leaves_nothing_and_a_refusal_is_one_line():
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    bars, refusal = NotebookClient(notebook, allow_errors=True).execute().cells
    assert [o.data["text/plain"] for o in bars.outputs if "data" in o] == [""]
    assert {o.name for o in bars.outputs if "name" in o} == {"stdout"}
    assert refusal.outputs[0].traceback == [
        "InputError: lam must be a finite number above 0, not -1."
    ]


@pytest.mark.parametrize(
    "wrong", [{"leads": "x"}, {"effect_months": "3"}, {"eruptions": ["1991-13"]}, {"placebos": -1}]
)
def test_a_parameter_that_is_used_late_is_refused_early(wrong):
    check_parameters(leads=(1, 2), effect_months=[3, 14], eruptions="1991-06", effect_lat=None)
    with pytest.raises(InputError, match=next(iter(wrong))):
        check_parameters(**wrong)
