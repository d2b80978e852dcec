"""Every public name has NumPy-style help that covers its parameters, and its examples run."""

import doctest
import inspect
import re
from functools import cached_property

import pytest

import stdm
from stdm.runner import playground


def public_objects():
    """{dotted name: function, class, method or property}, with each inherited method once."""
    found = {}
    for package in (stdm, stdm.core, stdm.plots, stdm.runner, playground):
        for name in package.__all__:
            value = getattr(package, name)
            if callable(value):
                found[f"{package.__name__}.{name}"] = value
            for owner in getattr(value, "__mro__", ()):
                if owner.__module__.startswith("stdm"):
                    found |= public_members(owner)
    return found


def public_members(owner):
    kinds = (classmethod, staticmethod, property, cached_property)
    return {
        f"{owner.__name__}.{name}": getattr(owner, name)
        for name, member in vars(owner).items()
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds))
    }


PUBLIC = public_objects()
CALLABLES = {
    name: value
    for name, value in PUBLIC.items()
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
}
EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def sections(value):
    _, *parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}$", inspect.getdoc(value))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names in a section that have both a type and a description."""
    entries = re.findall(r"(?m)^([\w*][\w*, ]*) : \S.*(?:\\\n.*)*\n {4}\S", section)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def faults(value):
    """What the help of a function or a class leaves out, or wrongly includes."""
    signature, found = inspect.signature(value), sections(value)
    names = set(signature.parameters) - {"self"}
    documented = described(found.get("Parameters", ""))
    problems = [f"{name} is no parameter" for name in documented - names]
    if inspect.isclass(value):
        documented |= described(found.get("Attributes", ""))
    problems += [f"{name} is not described" for name in names - documented]
    has_result = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if has_result and not {"Returns", "Yields"} & set(found):
        problems.append("the result is not described")
    return sorted(problems)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_opens_with_a_sentence(name):
    summary = (inspect.getdoc(PUBLIC[name]) or "").partition("\n")[0]
    assert summary.endswith(".") and len(summary.split()) >= 3


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_and_result_is_described(name):
    assert faults(CALLABLES[name]) == []


def test_that_check_finds_each_kind_of_omission():
    def documented_badly(first, second) -> int:
        """Do something.

        Parameters
        ----------
        first : int
        third : int
            It was renamed.
        """

    assert faults(documented_badly) == [
        "first is not described",
        "second is not described",
        "the result is not described",
        "third is no parameter",
    ]


@pytest.mark.parametrize("name", CALLABLES)
def test_the_signature_is_readable(name):
    """Shift-Tab shows it, and would spell out each annotation that is not kept as text."""
    inner_paths = (
        r"numpy\._|xarray\.core|pandas\.core|collections\.abc|stdm\.(?!core)\w+\.|ForwardRef"
    )
    assert not re.search(inner_paths, str(inspect.signature(CALLABLES[name])))


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_and_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(example)
    assert tried and not failed
