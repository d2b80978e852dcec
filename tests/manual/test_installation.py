"""Installing outside the checkout. Run it with `make test-install`; it needs the package index."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SMALL = ["--profile", "smoke", "-p", "n_lat", "12", "-p", "n_lon", "24"]


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


@pytest.mark.parametrize(
    ("version", "source", "notebooks"), [("3.11", "wheel", ["06"]), ("3.13", "git", [])]
)
def test_a_read_only_install_does_the_main_job(tmp_path, version, source, notebooks):
    python = shutil.which(f"python{version}")
    if not python or subprocess.run([python, "-V"], capture_output=True).returncode:
        pytest.skip(f"python{version} is not on the path")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("stdm-*.whl")
    environment, work = tmp_path / "an environment", tmp_path / "my work"
    run(python, "-m", "venv", environment)
    run(environment / "bin/python", "-m", "pip", "install", "--quiet", requirement)
    shutil.rmtree(environment / "share/jupyter/kernels")
    # File modes do not stop root, so block the cache folders themselves.
    (package,) = environment.glob("lib/*/site-packages/stdm")
    for cache in list(package.glob("**/__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    before = set(package.glob("**/*"))

    work.mkdir()
    options = {"cwd": work, "env": {"PATH": os.defpath, "HOME": str(tmp_path / "home")}}
    run(environment / "bin/stdm", "run", *notebooks, *SMALL, **options)
    assert len(list(work.glob("reports/synthetic-smoke/notebooks/*.html"))) == (
        len(notebooks or list(ROOT.glob("notebooks/[0-9]*.py")))
    )

    run(environment / "bin/stdm", "notebooks", "my copies", **options)
    with (work / "my copies/01_merra2_prep.py").open("a") as notebook:
        notebook.write('\n# %%\nstudy.finding("My own edit ran.")\n')
    run(
        environment / "bin/stdm",
        "run",
        "my copies/01_merra2_prep.py",
        *SMALL,
        "--out",
        "mine",
        **options,
    )
    assert "My own edit ran." in (work / "mine/index.html").read_text()
    assert set(package.glob("**/*")) == before
