import io
import json
import sys

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import norm

from snpcvx import load
from snpcvx.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, piped=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.encode())))
        return main(["fit", *line.split()]), *capsys.readouterr()

    return run


def test_summary_tells_what_was_read_and_left_out(run):
    values = 1e6 + np.random.default_rng(0).gamma(2, size=50)
    text = "Trial\nt;x\n" + "".join(f"a;{value}\n" for value in [*values, "lost"])
    status, out, err = run("- --drop-missing --output m.json", text)
    assert status == 0
    assert "50 rows by 1 column from standard input" in out
    assert "'t' (text); 1 title line; 1 row with missing cells" in out
    assert "a plain Gaussian" in out
    assert "Dropped 1 of 51" in err
    printed = np.array(out.splitlines()[-2].split()[4:], float)
    np.testing.assert_allclose(load("m.json").ppf([0.01, 0.05, 0.5, 0.95, 0.99]), printed, rtol=0, atol=0.01)


def test_fixed_order_is_scored_on_rows_that_it_has_not_seen(run):
    rng = np.random.default_rng(0)
    savemat("runs.mat", {"normal": rng.normal(size=30), "peaks": rng.normal(rng.choice([-3, 3], 200))})
    noise, peaks = (
        json.loads(run(f"runs.mat --variable {name} --order 8 --json")[1]) for name in ("normal", "peaks")
    )
    # On its own rows, a fit can never lose to the Gaussian that it contains.
    assert noise["score"] < noise["gaussian_score"]
    assert peaks["score"] > peaks["gaussian_score"] + 0.2
    assert peaks["gaussian_score"] == pytest.approx(-norm(0, 10**0.5).entropy(), abs=0.05)


def test_too_many_columns_are_refused_from_the_first_block(run, monkeypatch):
    from snpcvx.tables import formats

    monkeypatch.setattr(formats, "BLOCK", 4096)
    np.savetxt(text := io.StringIO(), np.random.default_rng(0).normal(size=(30, 21)))
    status, _, err = run("-", text.getvalue() + "1 2\n")
    assert (status, "21 dimensions" in err) == (2, True)


@pytest.mark.parametrize(("first", "doubted"), [("2020,2021", True), ("0,0", False), ("0.5,2", False)])
def test_missing_header_is_reported_and_one_of_numbers_is_doubted(run, first, doubted):
    rows = "".join(f"{a},{b}\n" for a, b in np.random.default_rng(0).normal(size=(20, 2)))
    status, out, err = run("- --order 0", f"{first}\n{rows}")
    assert status == 0
    assert "21 rows" in out
    assert "no header, so the samples start on line 1" in out
    assert ("If it is the header" in err) == doubted
    assert "no header" not in run("- --order 0", f"a,b\n{rows}")[1]
