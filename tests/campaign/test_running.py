import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import snpcvx as snp
from snpcvx.campaign.folder import Folder
from snpcvx.campaign.launching import launch
from snpcvx.cli import main

TRUTH = stats.norm.sf(1)
DATA = Path(__file__).parents[1] / "data"
HANG = """
if run == 2 and calls == 1:
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"], process_group=0)
    open(log.name + ".tmp", "w").write(str(child.pid)); os.rename(log.name + ".tmp", log.name + ".child")
    print("stuck at step 7", flush=True)
    time.sleep(600)
"""

pytestmark = [pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning"), pytest.mark.usefixtures("no_figures")]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def hung(case):
    """Wait for the run that hangs, and return its process and its child's."""
    until((child := Path(f"{case.log}.child")).exists)
    return next(call[3] for call in case.calls() if call[0] == 2), int(child.read_text())


def test_one_command_gives_the_answer_and_its_files(case, capsys):
    assert main(["run", str(case.write(budget=30, top='focus = "high"')), "--jobs", "2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    high = printed["regions"]["high"]
    assert (printed["runs"], printed["failed"], len(case.calls())) == (30, 0, 30)
    assert high["method"].startswith("surrogate")
    assert high["low"] <= TRUTH <= high["high"] < high["low"] + 0.005
    table = pd.read_csv(case.results / "runs.csv", converters={"x": float, "y": float})
    assert table[["run", "x", "y"]].to_numpy().tolist() == sorted(call[:3] for call in case.calls())
    assert np.array_equal(
        snp.Runs.load(case.results / "runs.jsonl").outputs[:, 0], table["x"] + 2 * table["y"]
    )
    assert snp.load(case.results / "model.json").cov[0, 0] == pytest.approx(25, rel=0.01)
    assert not list((case.results / "runs").iterdir())


def test_a_larger_budget_extends_and_other_settings_repeat_nothing(case):
    snp.run_campaign(case.write())
    result = snp.run_campaign(case.write(budget=7, simulator="timeout = 50", top='title = "Again"'))
    assert len(result.runs) == 7
    assert sorted(call[0] for call in case.calls()) == list(range(7))


@pytest.mark.parametrize(
    ("old", "new", "name", "change"),
    [
        ("{{ x }}", "{{ 2 * x }}", "deck.txt", "the file 'deck.txt'"),
        ("x + 2 * y", "x", "program.py", "the file 'program.py'"),
        ('"-S"', '"-O"', None, "the command"),
        ("sum = (", "sum =.(", None, "the output 'sum'"),
    ],
)
def test_a_changed_simulator_is_refused_and_loses_nothing(case, old, new, name, change):
    snp.run_campaign(case.write(budget=2))
    before = (case.results / "runs.jsonl").read_bytes()
    with pytest.raises(snp.InputError, match=f"{change} changed"):
        snp.run_campaign(case.edit(old, new, name))
    assert (case.results / "runs.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("print('no convergence', file=sys.stderr); sys.exit(3)", "exit status 3.*\n.*\n  no convergence"),
        ("os.abort()", "exit status -6"),
        ("print('sum = *****'); sys.exit()", "exit status 0, but .* found '\\*+', which is no number"),
        ("print('sum = nan'); sys.exit()", "not a finite number"),
        ("sys.stdout.buffer.write(bytes(range(256))); sys.exit()", "is not in what it printed"),
    ],
)
def test_a_failed_run_is_retried_then_recorded_and_kept(case, fault, reason):
    path = case.write(f"if run == 2 or (run == 3 and calls == 1):\n    {fault}", simulator="retries = 1")
    for _ in range(2):
        result = snp.run_campaign(path)
        (failure,) = result.runs.failures
        assert failure.row == 2 and pd.Series([failure.reason]).str.contains(reason).all()
        assert [call[0] for call in case.calls()] == [0, 1, 2, 2, 3, 3, 4]
    assert [each.name for each in (case.results / "runs").iterdir()] == ["0002"]
    assert (case.results / "runs/0002/deck.txt").read_text().split()[0] == repr(failure.input[0])
    assert "1 of 5 runs failed, first run 2" in result.doubts[0]


def test_a_time_out_ends_the_whole_group(case):
    (failure,) = snp.run_campaign(case.write(HANG, budget=3, simulator="timeout = 2")).runs.failures
    assert "timed out after 2 s" in failure.reason and "stuck at step 7" in failure.reason
    until(lambda: all(map(is_gone, hung(case))))


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGKILL, 1), (signal.SIGINT, 2)])
def test_a_kill_leaves_no_child_and_the_same_command_resumes(case, number, jobs):
    words = ["run", str(case.write(HANG)), "--jobs", str(jobs)]
    # A test run in the background would pass on its own deafness to Ctrl-C.
    code = "import signal, sys; signal.signal(2, signal.default_int_handler); from snpcvx.cli import main; main()"
    with subprocess.Popen([sys.executable, "-c", code, *words], stderr=subprocess.DEVNULL) as process:
        try:
            family = hung(case)
            until(lambda: len(snp.Runs.load(case.results / "runs.jsonl")) == (2 if jobs == 1 else 4))
            with pytest.raises(snp.InputError, match="Another campaign is writing"):
                snp.run_campaign(case.path)
            family = [*family, *(each.pid for each in psutil.Process(process.pid).children())]
            process.send_signal(number)
            process.wait(60)
        finally:
            process.kill()
    until(lambda: all(map(is_gone, family)))
    assert main(words) == 0
    assert sorted(call[0] for call in case.calls()) == [0, 1, 2, 2, 3, 4]


def test_a_broken_simulator_spends_no_budget_and_can_be_mended(case, capsys):
    assert main(["run", str(case.write("sys.exit('no licence')", budget=50))]) == 2
    assert "no licence" in capsys.readouterr().err and len(case.calls()) == 2
    assert not snp.run_campaign(case.write(budget=2)).runs.failures


def test_a_first_run_that_fails_by_its_inputs_stops_nothing(case):
    result = snp.run_campaign(case.write("if run == 0 and y:\n    sys.exit(1)"))
    assert [each.row for each in result.runs.failures] == [0]


def test_two_dask_workers_share_the_runs(case):
    path = case.write("time.sleep(0.1); open(log.name + '.%d' % os.getppid(), 'w')", budget=7)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        assert main(["run", str(path), "--scheduler", cluster.scheduler_address]) == 0
        workers = set(client.run(lambda: psutil.Process().pid).values())
    assert {int(each.suffix[1:]) for each in case.log.parent.glob("calls.txt.*")} == workers
    assert len(case.calls()) == len(snp.Runs.load(case.results / "runs.jsonl")) == 7


def test_a_run_elsewhere_sees_that_its_campaign_has_ended(tmp_path):
    with Folder.claimed(tmp_path) as first:
        assert first.is_held()
    with Folder.claimed(tmp_path) as second:
        assert second.is_held() and not first.is_held()


TABLE = """
with open("out.csv", "w") as out:
    print("t;v", *(f"{t};{(x + 2 * y) * t}".replace(".", ",") for t in (0, 0.5, 2, 3)), sep="\\n", file=out)
"""


def test_columns_give_numbers_and_paths(case):
    outputs = """
    sum = { file = "out.csv", column = "v", time = "t" }
    end = { file = "out.csv", column = "V", take = "last" }
    top = { file = "out.csv", column = "v", take = "max" }
    """
    case.write(TABLE, budget=30, outputs=outputs, top="times = [0, 1, 3]")
    result = snp.run_campaign(case.edit("upper = [inf]", "upper = [inf]\nend = 1"), jobs=2)
    total = result.runs.inputs @ [1, 2]
    assert result.runs.outputs == pytest.approx(np.column_stack([3 * total, np.maximum(3 * total, 0)]))
    assert result.tube.paths[..., 0] == pytest.approx(np.outer(total, [0, 1, 3]))
    assert result.regions["high"].value == pytest.approx(TRUTH, abs=0.002)


def test_a_link_out_of_the_runs_folder_is_not_read(case):
    (case.folder / "secret.txt").write_text("sum = 1")
    body = f"os.symlink({str(case.folder / 'secret.txt')!r}, 'out.txt')"
    with pytest.raises(snp.InputError, match="leads out of the run's folder"):
        snp.run_campaign(case.write(body, outputs="sum = { file = 'out.txt', pattern = '= (.+)' }"))


@pytest.mark.parametrize(
    ("code", "outputs"),
    [
        ("def model(y, x): return {'sum': x + 2 * y}", ""),
        ("def model(x): return x @ [1, 2]", "outputs.sum.unit = 'm'"),
        ("def model(**v): return {'t': [0, 1], 'sum': [0, v['x'] + 2 * v['y']]}", "outputs.sum.time = 't'"),
    ],
)
def test_a_function_takes_names_or_an_array(tmp_path, code, outputs):
    (tmp_path / "mine.py").write_text(code)
    (path := tmp_path / "f.toml").write_text(f"""
        budget = 24
        {outputs}
        simulator.function = "mine:model"
        inputs.x = {{ distribution = "norm", loc = 1, scale = 3 }}
        inputs.y = {{ distribution = "norm", scale = 2 }}
        correlations.x.y = -0.375
        regions.high = {{ columns = ["sum"], lower = [-inf], upper = [5], outside = true }}
    """)
    assert snp.run_campaign(path).regions["high"].value == pytest.approx(
        TRUTH, abs=0.002
    )  # The variance is 16.


def test_a_folder_of_version_1_resumes(tmp_path):
    folder = shutil.copytree(DATA / "campaign_v1", tmp_path / "campaign")
    before = (folder / "campaign-results/runs.jsonl").read_bytes()
    result = snp.run_campaign(folder / "campaign.toml")
    assert (folder / "campaign-results/runs.jsonl").read_bytes() == before
    assert result.runs.outputs[:, 0] == pytest.approx(result.runs.inputs.prod(axis=1))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_matches_the_closed_form_of_an_rc_circuit(tmp_path):
    (tmp_path / "rc.cir").write_text(
        "rc\nv1 a 0 pwl(0 0 1n 1)\nr1 a b {{ r }}\nc1 b 0 1u\n.tran 2u 5m\n"
        ".meas tran rise trig v(b) val=0.1 rise=1 targ v(b) val=0.9 rise=1\n.end\n"
    )
    (path := tmp_path / "rc.toml").write_text("""
        budget = 24
        inputs.r = { distribution = "norm", loc = 1000, scale = 50 }
        simulator = { command = ["ngspice", "-b", "rc.cir"], templates = ["rc.cir"] }
        outputs.rise.pattern = 'rise\\s*=\\s*(\\S+)'
        regions.slow = { lower = [2.3e-3], upper = [inf] }
    """)
    found = snp.run_campaign(path).regions["slow"]
    assert found.value == pytest.approx(stats.norm(1000, 50).sf(2.3e3 / np.log(9)), abs=0.001)


def test_probes_and_paths_resume_without_a_run(case):
    case.write(TABLE, budget=28, outputs='sum = { file = "out.csv", column = "v", time = "t" }')
    first, again = (snp.run_campaign(case.path, jobs=2) for _ in range(2))
    assert len(case.calls()) == 28 and np.count_nonzero(again.runs.kinds == "placed") > 1
    assert first.regions == again.regions and again.tube.times.tolist() == [0, 0.5, 2, 3]


def test_paths_may_outlast_the_first(case):
    body = "print('t,v', *(f'{t},{t}' for t in range([3, 8, 20][run % 3])), sep='\\n', file=open('out.csv', 'w'))"
    result = snp.run_campaign(
        case.write(body, 3, outputs='sum = { file = "out.csv", column = "v", time = "t" }')
    )
    assert np.isfinite(result.tube.paths[..., 0]).sum(axis=1).tolist() == [3, 8, 15]
    assert result.regions["high"].value == pytest.approx(2 / 3)
    assert any("1 paths last beyond time 14" in doubt for doubt in result.doubts)


def test_an_old_output_file_is_not_a_result(case):
    case.write(
        "if run != 1:\n    open('out.txt', 'w').write('sum = 1')",
        2,
        outputs="sum = { file = 'out.txt', pattern = '= (.+)' }",
    )
    (case.folder / "out.txt").write_text("sum = 99")
    (failure,) = snp.run_campaign(case.edit('["program.py"]', '["program.py", "out.txt"]')).runs.failures
    assert failure.row == 1 and "as it was copied" in failure.reason


@pytest.mark.parametrize(
    ("act", "message"),
    [
        ("open({folder!r} + '/program.py', 'a').write('#')", "changed while"),
        ("open('../../.lock', 'w')", "taken over"),
    ],
)
def test_a_campaign_that_is_disturbed_stops_and_records_no_failure(case, act, message):
    with pytest.raises(snp.InputError, match=message):
        snp.run_campaign(case.write(f"if run == 2:\n    {act.format(folder=str(case.folder))}"))
    assert len(case.calls()) == 3 and not snp.Runs.load(case.results / "runs.jsonl").failures


@pytest.mark.parametrize("end", ["os.kill(os.getpid(), 15)", "sys.exit(143)"])
def test_terminated_runs_are_made_again_and_failed_ones_on_request(case, end):
    path = case.write(f"if calls == 1 and run in (1, 2):\n    {end} if run == 1 else sys.exit(1)", 3)
    counts = [
        len(snp.run_campaign(path, retry_failed=again).runs.failures) for again in (False, False, True, False)
    ]
    assert counts == [2, 1, 0, 0] and [call[0] for call in case.calls()] == [0, 1, 2, 1, 2]


def test_a_function_that_prints_and_crashes_spoils_nothing_else(tmp_path, capfd):
    (tmp_path / "mine.py").write_text(
        "import os\nprint('hello')\ndef f(x):\n    print(x)\n    return x if x < 0.75 else os._exit(0)"
    )
    (path := tmp_path / "f.toml").write_text(
        "budget = 4\nsimulator.function = 'mine:f'\ninputs.x.distribution = 'uniform'"
    )
    assert main(["run", str(path), "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["failed"] == 1


@pytest.mark.parametrize("name", ["deck.txt", "program.py"])
def test_an_edit_during_the_first_run_is_not_taken_for_what_was_run(case, name):
    path = case.write(
        f"if calls == 1 and run == 0:\n    open({str(case.folder / name)!r}, 'a').write(' ')", 2
    )
    with contextlib.suppress(snp.InputError):
        snp.run_campaign(path)
    with pytest.raises(snp.InputError, match=f"the file '{name}' changed since"):
        snp.run_campaign(path)


def test_new_inputs_are_tried_before_the_budget_is_spent(case):
    body = "if os.path.exists(log.name + '.outage'):\n    sys.exit(1)"
    snp.run_campaign(case.write(body, 2))
    Path(f"{case.log}.outage").touch()
    with pytest.raises(snp.InputError, match="nothing more was run"):
        snp.run_campaign(case.write(body, 20, top="seed = 1"))
    Path(f"{case.log}.outage").unlink()
    assert not snp.run_campaign(case.write(body, 3, top="seed = 1")).runs.failures
    snp.run_campaign(case.write(body, 2))
    assert len(case.calls()) == 2 + 2 + 3


def test_a_tolerance_heeds_what_failed_runs_mean(case):
    top = 'focus = "high"\ntolerance = 0.1\nfailed = "ignore"'
    result = snp.run_campaign(case.write("if run in (3, 7):\n    sys.exit(1)", 80, top=top))
    assert len(result.runs) < 50 and result.regions["high"].value == pytest.approx(TRUTH, rel=0.1)


def test_the_model_file_remembers_the_failed_runs(case, capsys):
    snp.run_campaign(case.write("if x + 2 * y > 3:\n    sys.exit(1)", 32))
    assert main(["query", str(case.results / "model.json"), "--box", "sum=3:", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["low"] <= stats.norm(1, 5).sf(3) <= found["high"]
    assert any("% failed" in each for each in found["warnings"])


def test_a_function_is_imported_off_the_clock_and_runs_beside_its_files(tmp_path):
    (tmp_path / "k.txt").write_text("1000")
    (tmp_path / "mine.py").write_text(
        "import time, multiprocessing\n"
        "time.sleep(2.5 * bool(multiprocessing.parent_process()))\n"
        "def f(x): return x + float(open('k.txt').read())"
    )
    (path := tmp_path / "f.toml").write_text(
        "budget = 2\nsimulator = { function = 'mine:f', timeout = 2 }\ninputs.x.distribution = 'uniform'"
    )
    runs = snp.run_campaign(path).runs
    assert runs.outputs == pytest.approx(runs.inputs + 1000)


def test_a_link_to_nothing_in_a_listed_folder_is_passed_over(case):
    case.write(budget=2)
    (case.folder / "parts").mkdir()
    (case.folder / "parts/.#lock").symlink_to("nowhere")
    assert not snp.run_campaign(case.edit('["program.py"]', '["program.py", "parts"]')).runs.failures


def test_a_run_that_ends_well_leaves_nothing_behind(tmp_path):
    child = "subprocess.Popen([sys.executable, '-S', '-c', 'import time; time.sleep(600)'], process_group=0)"
    command = [sys.executable, "-S", "-c", f"import subprocess, sys; print({child}.pid)"]
    assert launch(command, tmp_path, None, lambda: True) == 0
    until(lambda: is_gone(int((tmp_path / "snpcvx-stdout.txt").read_text())))
