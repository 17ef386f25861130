import os
import select
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from snpcvx._errors import InputError
from snpcvx._parallel import completed


def threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_have_one_thread_and_the_limit_is_lifted():
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = threads()
        for executor in (None, pool):
            assert dict(completed(threads, range(6), executor=executor)) == {i: {1} for i in range(6)}
            assert threads() == before


def test_executor_runs_more_tasks_than_it_is_handed_at_once(monkeypatch):
    monkeypatch.setattr("snpcvx._parallel._MAX_PENDING", 2)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(completed(abs, range(0, -7, -1), executor=pool)) == [(i, i) for i in range(7)]
        with pytest.raises(TypeError):
            list(completed(abs, [1, "a"], executor=pool))


def test_progress_in_a_log_is_plain_text_on_standard_error(capsys):
    assert list(completed(abs, [-1, -2], progress="[red]runs")) == [(0, 1), (1, 2)]
    out, err = capsys.readouterr()
    assert not out
    assert "[red]runs: 2/2" in err


def test_zero_jobs_are_refused():
    with pytest.raises(InputError, match="jobs"):
        list(completed(abs, [1], jobs=0))


@pytest.mark.skipif(os.name != "posix", reason="Needs POSIX pipes and parents.")
def test_workers_give_results_and_end_with_a_killed_parent():
    code = (
        "from snpcvx._parallel import completed;"
        "print(sorted(completed(abs, [-3, -4], jobs=2)), flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        line = parent.stdout.readline()
        parent.kill()
        assert line == b"[(0, 3), (1, 4)]\n"
        # The workers inherit the pipe, so it closes when the last of them ends.
        assert select.select([parent.stdout], [], [], 60)[0]
        assert parent.stdout.read() == b""
