"""The releases, as git remembers them."""

import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASES = {"ac8363e": 10, "b9fd59a": 12, "a1d2001": 14}  # and their numbers of notebooks


def git(*arguments):
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        pytest.skip("git is needed to read the releases' history")
    if done.returncode:
        pytest.skip("this checkout lacks the releases' history")
    return done.stdout


def files(release, *paths):
    return git("ls-tree", "-r", "--name-only", release, *paths).decode().split()


def read(release, name):
    return git("show", f"{release}:{name}").decode()


def pages(release):
    return {name: read(release, name) for name in files(release, "README.md", "docs")}


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page)
