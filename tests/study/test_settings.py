from pathlib import Path

import numpy as np
import pytest

from snpcvx._errors import InputError
from snpcvx.study import run_study
from snpcvx.study.cells import expand, least_cells
from snpcvx.study.runner import KINDS
from snpcvx.study.settings import Section, read_settings

STUDIES = Path(__file__).parents[2] / "studies"


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("sweeep", {}, "'sweeep'.*Did you mean 'sweep'"),
        ("sweep.orders", [4], "'sweep.orders'.*Did you mean 'order'"),
        ("source.inputs.means", [0], "Did you mean 'mean'"),
        ("source.parameters", {"curvture": 1}, "Did you mean 'curvature'"),
        ("source.function", "model:bent", "Did you mean 'bend'"),
        ("source.function", "absent_model:f", "Cannot import"),
        ("source.function", len, "module:function"),
        ("source.system", "lorenz", "exactly one"),
        ("source.inputs.sd", [1, -1], "must be positive"),
        ("source.inputs", {"mean": [0], "sd": 1}, "first run"),
        ("source.inputs", [{"distribution": "unifrom"}], "Did you mean 'uniform'"),
        ("source.inputs", [{"distribution": "gamma", "a": -1}], "does not allow"),
        ("source.names", ["a"], "each of 2 outputs"),
        ("kind", "objective-gap", "Did you mean 'objective_gap'"),
        ("box", {}, "Unknown key 'box'"),
        ("version", 2, "Upgrade"),
        ("seed", -1, "seed must be"),
        ("sweep", 3, "must be a table"),
        ("sweep.solver", "clarabell", "Did you mean 'clarabel'"),
        ("sweep.order", [], "at least one"),
        ("sweep.order", 31, "limit of 30"),
        ("sweep.samples", 2, "at least 3"),
        ("sweep.samples", 1e8, "exceed the limit"),
        ("sweep.trials", 10**30, "above the limit of 1,000,000"),
    ],
)
def test_bad_setting_is_named_before_anything_is_written(settings, place, value, message):
    *tables, key = place.split(".")
    table = settings
    for name in tables:
        table = table[name]
    table[key] = value
    with pytest.raises(InputError, match=message):
        run_study(settings, output="out", jobs=1)
    assert not Path("out").exists()


def test_bom_and_crlf_are_accepted_and_broken_toml_gives_its_line(tmp_path):
    (path := tmp_path / "study.toml").write_bytes(b"\xef\xbb\xbfseed = 3\r\n")
    assert read_settings(path)["seed"] == 3
    path.write_text("seed = 3\nkind = marginals\n")
    with pytest.raises(InputError, match="line 2"):
        read_settings(path)


def test_dict_may_hold_arrays_and_ranges():
    assert read_settings({"sweep": {"order": range(2, 4), "samples": np.array([9])}})["sweep"] == {
        "order": [2, 3],
        "samples": [9],
    }


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("objective_gap", 216),
        ("lorenz_density", 1),
        ("box_probability", 80),
        ("accuracy", 104),
        ("efficiency", 218),
        ("reliability", 180),
    ],
)
def test_published_studies_are_valid(name, cells):
    if name in ("efficiency", "reliability"):
        pytest.importorskip("openturns")
    top = Section(read_settings(STUDIES / f"{name}.toml"))
    kind = KINDS[top.get("kind")](top, STUDIES)
    assert len(expand(kind.grids)) == cells
    assert 0 < least_cells(top) <= cells
