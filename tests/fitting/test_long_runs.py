"""Checkpoints, interruptions, and workers that die."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import xarray as xr

import stdm
from stdm import InputError, Model, Priors
from stdm.fitting import workers

OPTIONS = {"warmup": 20, "draws": 3000, "engine": "cg", "progress": False, "keep_states": 20}
SCRIPT = f"""
import sys, stdm
stdm.fitting.workers.SEGMENT_SECONDS = 0.1
folder, jobs = sys.argv[1], int(sys.argv[2])
y = stdm.open_fields(folder + "/y.nc")
stdm.fit(y, stdm.Model.paper(1), jobs=jobs, checkpoint=folder + "/run", **{OPTIONS})
"""


def assert_same(one, other):
    for part in ("posterior", "states", "sample_stats"):
        xr.testing.assert_identical(getattr(one, part), getattr(other, part))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def sweeps_saved(path):
    if not path.exists():
        return 0
    with np.load(path) as stored:
        return sum(chain["sweeps"] for chain in json.loads(str(stored["header"]))["chains"])


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def uninterrupted(y):
    return stdm.fit(y, Model.paper(1), jobs=1, **OPTIONS)


@pytest.mark.parametrize(("how", "jobs"), [(signal.SIGKILL, 2), (signal.SIGINT, 1)])
@pytest.mark.full
def test_a_killed_fit_resumes_to_the_same_draws(y, uninterrupted, tmp_path, how, jobs):
    y.to_netcdf(tmp_path / "y.nc")
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path, str(jobs)], stderr=subprocess.DEVNULL
    ) as process:
        wait_until(lambda: sweeps_saved(tmp_path / "run"))
        children = psutil.Process(process.pid).children()
        process.send_signal(how)
    assert 0 < sweeps_saved(tmp_path / "run") < 6040
    wait_until(lambda: all(map(has_ended, children)))
    assert_same(stdm.fit(y, Model.paper(1), checkpoint=tmp_path / "run", **OPTIONS), uninterrupted)


@pytest.mark.full
@pytest.mark.parametrize("engine", ["cg", "ffbs"])
def test_a_finished_fit_is_reread_or_extended(y, rich_model, tmp_path, engine):
    options = {"warmup": 5, "progress": False, "keep_states": 8, "engine": engine, "jobs": 1}
    first = stdm.fit(y, rich_model, draws=7, checkpoint=tmp_path / "run", **options)
    assert_same(stdm.fit(y, rich_model, draws=7, checkpoint=tmp_path / "run", **options), first)
    longer = stdm.fit(y, rich_model, draws=30, checkpoint=tmp_path / "run", **options)
    assert_same(longer, stdm.fit(y, rich_model, draws=30, **options))


@pytest.fixture
def checkpointed(y, tmp_path):
    call = {
        "y": y,
        "model": Model.paper(1),
        "warmup": 2,
        "draws": 4,
        "progress": False,
        "checkpoint": tmp_path / "run",
    }
    stdm.fit(**call)
    return call


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: {"y": y + 1e-9}, "other data"),
        (lambda y: {"seed": 5}, r"seed \(0 there, 5 here\)"),
        (lambda y: {"priors": Priors(lam=1)}, "priors lam"),
        (lambda y: {"model": Model.paper(1, kappa=1)}, "model layers"),
        (lambda y: {"warmup": 3}, "warmup"),
        (lambda y: {"draws": 2}, "already holds 4 draws"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_by_name(y, checkpointed, change, message):
    before = checkpointed["checkpoint"].read_bytes()
    with pytest.raises(InputError, match=message):
        stdm.fit(**checkpointed | change(y))
    assert checkpointed["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(
    "spoil",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b"notes",
        lambda b: b[:9000] + b"x" * 9 + b[9009:],
    ],
)
def test_a_damaged_checkpoint_is_refused(checkpointed, spoil):
    path = checkpointed["checkpoint"]
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match="not a whole checkpoint"):
        stdm.fit(**checkpointed)


def test_a_newer_or_pickled_checkpoint_is_refused(checkpointed):
    for header, message in (
        (json.dumps({"format_version": 99}), "format version 99"),
        ({}, "not a whole"),
    ):
        with checkpointed["checkpoint"].open("wb") as file:
            np.savez(file, header=header)
        with pytest.raises(InputError, match=message):
            stdm.fit(**checkpointed)


def test_a_full_disk_leaves_the_earlier_checkpoint(checkpointed, monkeypatch):
    path = checkpointed["checkpoint"]
    before = path.read_bytes()

    def fill_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_disk)
    with pytest.raises(InputError, match="No space left"):
        stdm.fit(**checkpointed | {"draws": 8})
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.full
def test_a_local_worker_that_dies_gives_an_error(y):
    def kill_workers(*_):
        for child in psutil.Process().children():
            if not has_ended(child) and "stdm.fitting.processes" in " ".join(child.cmdline()):
                child.kill()

    with pytest.raises(stdm.WorkerError, match="worker process died"):
        stdm.fit(y, Model.paper(1), draws=10**5, jobs=2, progress=kill_workers)


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback."""
    from distributed import Client

    shared = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(tmp_path / "scheduler.json"),
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *command, *shared],
            stderr=subprocess.DEVNULL,
            cwd=tmp_path,
        )
        for command in commands
    ]
    try:
        with Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.full
def test_a_cluster_that_loses_a_worker_gives_the_same_draws(y, uninterrupted, cluster, monkeypatch):
    client, (doomed, survivor) = cluster
    monkeypatch.setattr(workers, "SEGMENT_SECONDS", 0.3)
    killed_at = []

    def kill_one(done, total):
        if not killed_at:
            os.kill(doomed.pid, signal.SIGKILL)
            killed_at.append(done / total)

    options = OPTIONS | {"progress": kill_one}
    assert_same(
        stdm.fit(y, Model.paper(1), client=client.scheduler.address, **options), uninterrupted
    )
    assert killed_at[0] < 1 and len(client.nthreads()) == 1

    survivor.kill()
    monkeypatch.setattr(workers, "WORKER_WAIT_SECONDS", 1)
    with pytest.raises(stdm.WorkerError, match="no worker"):
        stdm.fit(y, Model.paper(1), client=client, **OPTIONS)
