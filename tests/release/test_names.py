"""Every released name imports from every released path."""

import subprocess
import sys
from importlib import import_module, metadata

import pytest

import snpcvx as snp

LAYERS = {
    "snpcvx.density": "Ball Box Density Ellipsoid HalfSpace Polytope Region load",
    "snpcvx.solvers": "ConvexProgram FitResult GlobalSolution Problem Solution Status "
    "exact_program fit refine relax relaxed_program solve_exact solve_global",
    "snpcvx.estimation": "Estimate Probability estimate",
    "snpcvx.dynamics": "Propagation Runs analyse propagate simulate systems",
    "snpcvx.decisions": "Filter KeepOut KeepOutSolution chance_constraint joint_chance_constraint solve_keep_out",
    "snpcvx.tables": "read_samples",
    "snpcvx.study": "run_study",
}
MODULES = LAYERS | {
    "snpcvx": " ".join(["InputError SnpWarning", *LAYERS.values()]),
    "snpcvx.dynamics.systems": "from_map from_ode lorenz three_body two_body van_der_pol",
    "snpcvx.plots": "fit_figure plot_calibration plot_contours plot_corner plot_density save_figure",
    "snpcvx.sklearn": "SNPDensity",
    "snpcvx.cli": "main",
}


@pytest.mark.parametrize("path", MODULES)
def test_module_exports_its_names(path):
    module, names = import_module(path), MODULES[path].split()
    assert [name for name in names if not hasattr(module, name)] == []
    assert set(names) <= set(module.__all__)


@pytest.mark.parametrize("path", LAYERS)
def test_both_paths_give_the_same_object(path):
    for name in LAYERS[path].split():
        assert getattr(import_module(path), name) is getattr(snp, name)


def test_systems_import_from_their_module():
    from snpcvx.dynamics.systems import lorenz

    from snpcvx import systems

    assert lorenz is systems.lorenz


def test_submodules_need_no_import_of_their_own(request):
    program = "import snpcvx as s; print(s.study.run_study, s.plots.plot_corner, s.sklearn.SNPDensity)"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=request.config.rootpath
    )
    assert done.returncode == 0, done.stderr


def test_installed_command_is_main():
    (script,) = metadata.entry_points(group="console_scripts", name="snpcvx")
    assert script.load() is import_module("snpcvx.cli").main


def test_version_is_text_that_starts_with_a_number():
    assert snp.__version__.split(".")[0].isdigit()


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(snp.InputError, ValueError)
    assert issubclass(snp.SnpWarning, UserWarning)


@pytest.mark.parametrize("name", ["optimal", "inaccurate", "infeasible", "diverged", "failed"])
def test_status_is_its_own_text(name):
    status = getattr(snp.Status, name)
    assert status is snp.Status(name)
    assert status == status.value == str(status) == name
