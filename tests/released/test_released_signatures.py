"""Every release's signatures, attributes and flags are still today's, and each has a call."""

import json
import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import matplotlib
import pytest
from released.history import RELEASES, ROOT, pages
from released.survey import flags, parameters, resolve
from stdm.runner.cli import parser

import stdm
from stdm.runner import Study, Timeline

each_release = pytest.mark.parametrize("release", RELEASES)


def broken_by(old, new):
    """The names of the parameters for which some call that suited `old` does not suit `new`."""
    today = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    kinds, broken = {kind for _, kind, _ in new}, []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            is_kept = kind in kinds
        elif name not in today:
            is_kept = kind == "KEYWORD_ONLY" and "VAR_KEYWORD" in kinds
        else:
            new_place, new_kind, new_default = today[name]
            is_kept = (new_place, new_kind) == (place, kind) or (
                kind == "KEYWORD_ONLY" and new_kind in (kind, "POSITIONAL_OR_KEYWORD")
            )
            if default is not None:
                is_kept &= new_default is not None and default in ("...", new_default)
        if not is_kept:
            broken.append(name)
    known = {name for name, _, _ in old}
    added = [one for one in new if one[0] not in known and not one[1].startswith("VAR_")]
    return broken + [name for name, _, default in added if default is None]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, d=0, *, c=2, e=0: 0, []),
        (lambda a, b=1, **settings: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=2, *, c=2: 0, ["b"]),
        (lambda a, b, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, **settings: 0, ["b"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
        (lambda x, b=1, *, c=2: 0, ["a", "x"]),
    ],
)
def test_what_counts_as_a_broken_signature(new, broken):
    assert broken_by(parameters(lambda a, b=1, *, c=2: 0), parameters(new)) == broken


@pytest.mark.full
@each_release
def test_each_name_is_still_public_and_takes_the_same_arguments(release, offered_by):
    offered = offered_by(release)
    assert len(offered["signatures"]) > 80
    for name in offered["names"]:
        resolve(name)
        module, _, last = name.partition(":")
        assert last in getattr(sys.modules[module], "__all__", [last])
    broken = {
        name: broken_by(old, parameters(resolve(name)))
        for name, old in offered["signatures"].items()
    }
    assert {name: which for name, which in broken.items() if which} == {}


@pytest.mark.full
@each_release
def test_each_attribute_can_still_be_read(release, offered_by, paper_fit, climate_fit, playground):
    with matplotlib.rc_context():
        study = Study("mine", "smoke")
    instances = {
        "Model": [stdm.Model.paper(1), stdm.Model.layered(), stdm.Model.climate()],
        "Priors": [stdm.Priors()],
        "IcosahedralLayer": [stdm.IcosahedralLayer(1)],
        "ZonalLayer": [stdm.ZonalLayer()],
        "Fit": [paper_fit, climate_fit],
        "Draws": [stdm.core.Draws(1, 2, 3, 4)],
        "Study": [study],
        "Timeline": [Timeline.of(paper_fit.observed)],
        "Playground": [playground],
    }
    lost = [
        f"{name}.{attribute}"
        for name, attributes in offered_by(release)["attributes"].items()
        for instance in instances[name.partition(":")[2]]
        for attribute in attributes
        if not hasattr(instance, attribute)
    ]
    assert lost == []


@pytest.mark.full
@each_release
def test_each_flag_is_still_accepted(release, offered_by):
    today = flags(parser())
    for command, old in offered_by(release)["flags"].items():
        positional = [own for name, own in old.items() if name[0] != "-"]
        assert [own for name, own in today[command].items() if name[0] != "-"] == positional
        needed = {"fill": ["a.nc", "--out", "b.nc"], "run": []}.get(command, ["folder"])
        for flag, own in old.items():
            if flag[0] == "-":
                assert today[command][flag]["nargs"] == own["nargs"], flag
                if command and flag not in ("-h", "--help"):
                    count = own["nargs"] if isinstance(own["nargs"], int) else 1
                    for value in own["choices"] or ["1"]:
                        parser().parse_args([command, *needed, flag, *[value] * count])


@each_release
def test_the_command_lines_in_the_docs_are_still_accepted(release):
    text = "\n".join(pages(release).values()).replace("\\\n", "")
    lines = re.findall(r"(?m)^stdm ((?:run|fill|notebooks|lab) [^&\n]*)", text)
    assert len(lines) >= 7
    for line in lines:
        assert callable(parser().parse_args(shlex.split(line, comments=True)).command), line


def test_the_installed_command_still_has_its_entry_point():
    for installed in entry_points(group="console_scripts", name="stdm"):
        assert installed.load() is resolve("stdm.runner.cli:main")


@pytest.mark.full
def test_everything_that_was_offered_has_a_call(offered_by, tmp_path):
    surveys = [offered_by(release) for release in RELEASES]
    names = {name for one in surveys for name in (*one["signatures"], *one["properties"])}
    listing = tmp_path / "uncalled.json"
    listing.write_text(json.dumps(sorted(names)))
    modules = sorted(Path(__file__).parent.glob("test_calling_*.py"))
    command = [sys.executable, "-m", "pytest", "-q", "-p", "released.call_recorder", *modules]
    paths = os.pathsep.join([str(ROOT / "tests"), str(ROOT)])
    environment = os.environ | {"PYTHONPATH": paths, "STDM_UNCALLED": str(listing)}
    subprocess.run(command, cwd=ROOT, env=environment, check=True)
    assert json.loads(listing.read_text()) == []
