import ctypes
import importlib
import os
import select
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import snpcvx as snp
from snpcvx.simulation.evaluation import Evaluator

POINTS = np.c_[:6.0]
posix = pytest.mark.skipif(os.name != "posix", reason="Needs process groups and named pipes.")


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Return a function that writes the module `craft`, and imports or reloads it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(text):
        (tmp_path / "craft.py").write_text(text)
        importlib.invalidate_caches()
        return importlib.reload(sys.modules["craft"]) if "craft" in sys.modules else __import__("craft")

    yield write
    sys.modules.pop("craft", None)


def test_workers_have_the_callers_code_variables_folder_and_environment(module, tmp_path, monkeypatch):
    text = "import os\nMASS = 1\ndef f(x): return {}, MASS, int(os.environ['STAGE']), int(os.getcwd()[-1])"
    for stage in (1, 2):
        craft = module(text.format(stage))
        (tmp_path / str(stage)).mkdir()
        monkeypatch.chdir(tmp_path / str(stage))
        monkeypatch.setenv("STAGE", str(stage))
        craft.MASS = stage
        assert (Evaluator(craft.f, vectorized=False, jobs=2)(POINTS[:1]) == stage).all()


def test_workers_have_a_value_that_a_setter_changed(module):
    craft = module(
        "class Body:\n    def weigh(self, mass): self.mass = mass\n"
        "BODY = Body()\nBODY.weigh(1)\ndef f(x): return x * BODY.mass"
    )
    craft.BODY.weigh(15)
    assert Evaluator(craft.f, jobs=2)([[1.0]]) == 15


def test_workers_keep_their_own_process_number_unless_the_caller_replaced_it(module):
    craft = module("import os\nTAG = os.getpid()\ndef f(x): return TAG, os.getpid()")
    run = partial(Evaluator, craft.f, vectorized=False, jobs=2)
    tag, process = run()([[1.0]])[0]
    assert tag == process
    craft.TAG = -1
    assert run()([[1.0]])[0, 0] == -1


def test_edit_that_the_caller_has_not_loaded_does_not_reach_the_workers(module, tmp_path):
    craft = module("def f(x): return x")
    (tmp_path / "craft.py").write_text("def f(x): return -x")
    assert Evaluator(craft.f, jobs=2)([[1.0]]) == 1


def test_users_own_workers_get_new_code_and_report_an_old_environment(module, monkeypatch):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for factor in (1, 20):
            assert Evaluator(module(f"def f(x): return {factor} * x").f, executor=pool)([[1.0]]) == factor
        monkeypatch.setenv("STAGE", "2")
        with pytest.warns(snp.SnpWarning, match="STAGE"):
            Evaluator(module("import os\ndef f(x): return x + len(os.getenv('STAGE', ''))").f, executor=pool)(
                [[1]]
            )


@posix
def test_workers_last_as_long_as_the_block():
    with Evaluator(lambda x: os.getpid(), vectorized=False, timeout=600) as run:
        (process,) = np.unique([run(POINTS), run(POINTS)]).astype(int)
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


class Mute(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize("error", [SystemExit(0), GeneratorExit(), BaseException("\x1bc"), Mute()], ids=type)
def test_odd_error_fails_only_its_run(error):
    def model(x):
        if (x == 2).any():
            raise error
        return x

    run = Evaluator(model)
    np.testing.assert_array_equal(run(POINTS), np.where(POINTS == 2, np.nan, POINTS))
    assert run.failures[0].reason.startswith(type(error).__name__)
    assert run.failures[0].reason.isprintable()


def test_exit_from_a_signals_handler_ends_the_call():
    earlier = signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
    try:
        with pytest.raises(SystemExit):
            Evaluator(lambda x: signal.raise_signal(signal.SIGTERM))(POINTS)
    finally:
        signal.signal(signal.SIGTERM, earlier)


@posix
def test_death_of_a_worker_and_an_error_known_only_there_fail_their_runs(tmp_path):
    (tmp_path / "solver_lib.py").write_text("class Stalled(Exception): pass")

    def model(x):
        if x[0] == 1:
            os._exit(7)
        if x[0] == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        if x[0] == 4:
            sys.path.append(str(tmp_path))
            raise __import__("solver_lib").Stalled("again")
        return x

    run = Evaluator(model, vectorized=False, jobs=2, batch=2)
    np.testing.assert_array_equal(run(POINTS)[:, 0], [0, np.nan, 2, np.nan, np.nan, 5])
    reasons = ["its process exited with status 7", "its process died of SIGKILL", "Stalled: again"]
    assert [failure.reason for failure in run.failures] == reasons


def hanging(pipe):
    """Return a model that at 2 starts a program, which holds `pipe` open, and then sticks in C code."""

    def model(x):
        if x.flat[0] == 2:
            with open(pipe, "wb", buffering=0) as held:
                subprocess.Popen(["sleep", "600"], stdout=held)
                held.write(b"!")
                ctypes.PyDLL(None).sleep(600)
        return x

    return model


def is_closed(reader):
    return bool(select.select([reader], [], [], 60)[0]) and os.read(reader, 1) == b""


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    yield str(path), (reader := os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    os.close(reader)


@posix
@pytest.mark.parametrize("threads", [False, True])
def test_timeout_fails_one_run_and_leaves_no_child(pipe, threads):
    with ThreadPoolExecutor(2) as pool:
        run = Evaluator(hanging(pipe[0]), timeout=1, executor=pool if threads else None)
        np.testing.assert_array_equal(run(POINTS[2:4])[:, 0], [np.nan, 3])
    assert run.failures[0].reason == "timed out after 1 s"
    assert os.read(pipe[1], 1) == b"!"
    assert is_closed(pipe[1])


@posix
@pytest.mark.parametrize("sent", ["SIGINT", "SIGKILL"])
def test_stuck_run_ends_with_its_caller(pipe, sent):
    code = (
        "import runpy, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "found = runpy.run_path(sys.argv[1]); found['Evaluator'](found['hanging'](sys.argv[2]), jobs=2)([[2]])"
    )
    command = [sys.executable, "-c", code, __file__, pipe[0]]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=Path(__file__).parents[2]) as caller:
        assert select.select([pipe[1]], [], [], 60)[0]
        assert os.read(pipe[1], 1) == b"!"
        caller.send_signal(getattr(signal, sent))
    assert is_closed(pipe[1])


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "3", True])
def test_impossible_timeout_is_refused(timeout):
    with pytest.raises(snp.InputError, match="timeout"):
        snp.propagate(np.copy, norm(), timeout=timeout)
