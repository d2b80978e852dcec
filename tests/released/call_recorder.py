"""A pytest plugin that strikes from a list of names those that the tests in this folder call.

The variable STDM_UNCALLED names the list, a JSON file. Calls that stdm makes itself do not count.
"""

import contextlib
import functools
import inspect
import json
import os
import sys
from pathlib import Path

import pytest
from released.survey import resolve

FOLDER = str(Path(__file__).parent)
GO_BETWEENS = (contextlib.__file__, functools.__file__)


def functions_behind(name):
    """Any of these may be what runs, since a subclass may have its own version of a method."""
    found = resolve(name)
    if inspect.isclass(found):
        owner, members = found, ("__new__", "__init__")
    elif "." in name.partition(":")[2]:
        path, _, member = name.rpartition(".")
        owner, members = resolve(path), (member,)
    else:
        return [found, inspect.unwrap(found)]
    kinds = [owner]
    for kind in kinds:
        kinds += kind.__subclasses__()
    values = [getattr(kind, member) for kind in kinds for member in members]
    if inspect.isclass(found):
        values.append(type(found).__call__)  # a metaclass's runs before the constructor
    return [inspect.unwrap(getattr(one, "fget", getattr(one, "func", one))) for one in values]


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    called = set()

    def note(frame, event, argument):
        caller = frame.f_back
        while caller and caller.f_code.co_filename in GO_BETWEENS:
            caller = caller.f_back
        if caller and caller.f_code.co_filename.startswith(FOLDER):
            called.add(frame.f_code)

    sys.settrace(note)  # which, returning None, hears only of calls to Python functions
    try:
        return (yield)
    finally:
        sys.settrace(None)
        listing = Path(os.environ["STDM_UNCALLED"])
        uncalled = [
            name
            for name in json.loads(listing.read_text())
            if not called & {getattr(one, "__code__", None) for one in functions_behind(name)}
        ]
        listing.write_text(json.dumps(uncalled))
