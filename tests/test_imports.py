import subprocess
import sys

HEAVY = {"cvxpy", "matplotlib", "sklearn", "dask", "distributed", "pandas"}


def test_package_and_help_load_no_heavy_library():
    code = "import sys, snpcvx, snpcvx.cli; snpcvx.cli.main(['--help']); print(*sys.modules, file=sys.stderr)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Usage" in run.stdout
    loaded = set(run.stderr.split())
    assert "snpcvx" in loaded
    assert not HEAVY & loaded
