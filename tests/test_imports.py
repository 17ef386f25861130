import subprocess
import sys

import pytest

HEAVY = {"cvxpy", "matplotlib", "sklearn", "dask", "distributed", "pandas"}


def test_package_and_help_load_no_heavy_library():
    code = "import sys, snpcvx, snpcvx.cli; snpcvx.cli.main(['--help']); print(*sys.modules, file=sys.stderr)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Usage" in run.stdout
    loaded = set(run.stderr.split())
    assert "snpcvx" in loaded
    assert not HEAVY & loaded


STUDIES = {
    "sweep.toml": 'kind = "marginals"\nsweep = { samples = [9, 10], order = [2, 3], trials = 250001 }\n'
    'source.function = "absent:model"',
    "cases.toml": 'kind = "efficiency"\nsweep = { budget = [10, 20], trials = [300000, 200001] }\n'
    'cases.a.function = "absent:model"\ncases.b.function = "absent:model"',
}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study sweep.toml", "1,000,004 cells"),
        ("study cases.toml", "1,000,002 cells"),
        ("fit large.csv --plot fit.png", "limit of 2 GB"),
        ("fit large.csv --plot fit.png --columns " + ",".join("abcdefghijklmnopqrstu"), "21 dimensions"),
    ],
    ids=["sweep", "cases", "bytes", "columns"],
)
def test_limits_are_checked_before_a_heavy_library_or_the_model_loads(tmp_path, line, message):
    for name, text in STUDIES.items():
        (tmp_path / name).write_text(text)
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(2 * 10**9 + 1)
    code = "import sys, snpcvx.cli; status = snpcvx.cli.main(sys.argv[1:]); print(*sys.modules); exit(status)"
    run = subprocess.run(
        [sys.executable, "-c", code, *line.split()], capture_output=True, text=True, cwd=tmp_path
    )
    (tmp_path / "large.csv").unlink()
    assert run.returncode == 2
    assert message in run.stderr
    assert not {*HEAVY, "scipy"} & set(run.stdout.split())
