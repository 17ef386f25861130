"""A real Dask scheduler and real worker processes, on the loopback interface."""

import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import snpcvx as snp
from snpcvx import _cluster
from snpcvx._parallel import completed
from snpcvx.cli import main
from snpcvx.study.kinds.objective_gap import ObjectiveGap

HOST = "127.0.0.1"
STUDY = """
kind = "objective_gap"
source = { function = "model:bend", inputs = { mean = [0, 0], sd = 1 } }
sweep = { samples = [30, 35, 40], order = 3, solver = "newton", trials = 2 }
"""
MODEL = """
import os, time
from pathlib import Path

def bend(x):
    trap = Path(__file__).with_name("trap")
    if len(x) == 35 and trap.exists():
        try:
            trap.rename(trap.with_name(f"caught.{os.getpid()}"))
            time.sleep(100)
        except FileNotFoundError:
            pass
    x[:, 1] += x[:, 0] ** 2
    return x
"""


def local_cluster(**options):
    return LocalCluster(
        host=HOST, dashboard_address=f"{HOST}:0", scheduler_kwargs={"dashboard": False}, **options
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The client, and the processes of two workers by their ids."""
    folder = tmp_path_factory.mktemp("workers")
    with local_cluster(n_workers=0) as scheduler, Client(scheduler, set_as_default=False) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", HOST, "--dashboard-address", f"{HOST}:0", "--no-dashboard", "--no-nanny"]
        command += ["--nthreads", "1", "--local-directory", str(folder), "--death-timeout", "60"]
        workers = [subprocess.Popen(command, cwd=folder) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, {worker.pid: worker for worker in workers}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture
def client(cluster):
    return cluster[0]


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ObjectiveGap, "figures", lambda self, runs: iter(()))
    Path("model.py").write_text(MODEL)
    Path("study.toml").write_text(STUDY)
    return "study.toml"


def assert_same_rows(first, second):
    kept = [name for name in first if not name.endswith("seconds")]
    assert first["error"].isna().all()
    pd.testing.assert_frame_equal(first[kept], second[kept], check_exact=True)


def test_command_gives_the_rows_of_a_local_study(client, study):
    assert main(["study", study, "--output", "there", "--scheduler", client.scheduler.address]) == 0
    assert main(["study", study, "--output", "here", "--jobs", "1"]) == 0
    assert_same_rows(pd.read_csv("there/runs.csv"), pd.read_csv("here/runs.csv"))


def test_workers_need_no_access_to_the_folder_of_the_study(client, study):
    local = snp.run_study(study, jobs=1)
    # The check of the model, before any cell, is the last that anyone sees of its file.
    Path("model.py").write_text(MODEL + "\nPath(__file__).unlink(missing_ok=True)")
    assert_same_rows(snp.run_study(study, executor=client), local)
    assert not Path("model.py").exists()


def test_simulate_and_propagate_give_the_local_runs(client):
    inputs, weights = [stats.norm(), stats.uniform()], np.linspace(0, 1, 50_000)

    def model(x):
        """It is large enough to be sent only once."""
        return np.sin(x) * weights[-2]

    there = snp.simulate(model, inputs, 12, rng=0, executor=client)
    np.testing.assert_array_equal(there.outputs, model(snp.simulate(model, inputs, 12, rng=0).inputs))
    runs = snp.propagate(lambda x: x**2, [stats.norm()], 12, executor=client.scheduler.address).runs
    np.testing.assert_array_equal(runs.outputs, runs.inputs**2)
    assert client.status == "running"


def test_error_on_a_worker_fails_only_its_run(client):
    def model(x):
        if x[0] > 0.75:
            raise KeyError("licence")
        return x

    with pytest.warns(snp.SnpWarning, match="1 of 4 runs failed.*licence"):
        runs = snp.simulate(model, [stats.uniform()], 4, "lhs", vectorized=False, executor=client)
    np.testing.assert_array_equal(np.isnan(runs.outputs), runs.inputs > 0.75)


def test_workers_draw_their_own_noise_and_keep_a_timeout(client):
    generator = np.random.default_rng(0)
    runs = snp.simulate(lambda x: generator.random(len(x)), [stats.norm()], 12, executor=client)
    assert len(np.unique(runs.outputs)) == 12
    with pytest.raises(snp.InputError, match="timed out"):
        snp.simulate(lambda x: time.sleep(600), [stats.norm()], 1, executor=client, timeout=0.1)


def test_equal_tasks_each_run_on_a_worker(cluster, monkeypatch):
    client, workers = cluster
    monkeypatch.setattr("snpcvx._parallel._MAX_PENDING", 4)
    found = dict(completed(lambda _: (os.getpid(), os.urandom(8)), [0] * 9, executor=client))
    assert sorted(found) == list(range(9))
    assert len(set(found.values())) == 9
    assert {process for process, _ in found.values()} <= set(workers)


def test_what_workers_lack_is_named(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def model(x): return x")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(snp.InputError, match=r"only_here.*upload_file"):
        snp.simulate(__import__("only_here").model, [stats.norm()], 1, executor=client)
    lock = threading.Lock()
    with pytest.raises(snp.InputError, match="cannot be sent"):
        snp.simulate(lambda x: x + lock.locked(), [stats.norm()], 1, executor=client)
    monkeypatch.setattr(_cluster, "__version__", "0.0.1")
    with pytest.raises(snp.InputError, match=r"not 0\.0\.1"):
        snp.simulate(np.sin, [stats.norm()], 1, executor=client)


def test_rows_survive_a_worker_killed_in_the_middle_of_a_cell(cluster, study):
    client, workers = cluster
    local = snp.run_study(study, jobs=1)
    Path("trap").touch()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(snp.run_study, study, executor=client, output="out")
        while not (caught := list(Path().glob("caught.*"))):
            assert not running.done(), running.result()
            time.sleep(0.02)
        workers[int(caught[0].suffix[1:])].kill()
        assert_same_rows(running.result(), local)
    assert len(client.nthreads()) == 1
    assert len(Path("out/cells.jsonl").read_text().splitlines()) == 6


def test_losing_the_scheduler_ends_the_wait_for_workers(caplog):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        ThreadPoolExecutor(1) as background,
        local_cluster(n_workers=0) as empty,
    ):
        running = background.submit(snp.simulate, np.sin, [stats.norm()], 1, executor=empty.scheduler_address)
        while not empty.scheduler.tasks:
            assert not running.done(), running.result()
            time.sleep(0.02)
    assert "Waiting for workers" in caplog.text
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        running.result()


def test_unreachable_scheduler_is_bad_input_and_nothing_is_written(study, capsys):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind((HOST, 0))
        for address in (f"tcp://{HOST}:{closed.getsockname()[1]}", f"tcp://{HOST}:port", " "):
            assert main(["study", study, "--output", "out", "--scheduler", address]) == 2
            assert "`dask scheduler`" in capsys.readouterr().err
    assert not Path("out").exists()


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(snp.InputError, match=r"pip install distributed.*\.\[dask\]"):
        snp.simulate(np.sin, [stats.norm()], 1, executor=f"tcp://{HOST}:port")


def test_first_task_to_finish_leaves_the_others_one_thread():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, limit = threads(), _cluster._SharedLimit()
        limit.__enter__()
        with limit:
            limit.__exit__()
            assert threads() == {1}
        assert threads() == before
