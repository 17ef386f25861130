import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import snpcvx as snp

INPUTS = [norm(), norm()]
NAMES = ("range", "drift")


def model(x):
    return pd.DataFrame({"range": 10 + x[:, 0], "drift": x[:, 0] - x[:, 1]})


def test_columns_that_a_model_returns_name_the_runs_and_the_density():
    runs = snp.simulate(model, INPUTS, 20, rng=0)
    assert runs.density.names == NAMES
    assert np.array_equal(runs.to_frame()["range"], 10 + runs.inputs[:, 0])
    one_by_one = snp.simulate(lambda x: model(x[None]).iloc[0], INPUTS, 3, vectorized=False)
    assert one_by_one.names == NAMES


@pytest.mark.parametrize(("budget", "method"), [(6, "direct"), (16, "surrogate")])
def test_propagation_keeps_the_names_and_refuses_a_region_in_another_order(budget, method):
    result = snp.propagate(model, INPUTS, budget)
    assert result.method.startswith(method)
    assert result.density.marginal("range").mean == pytest.approx(10, abs=0.5)
    with pytest.raises(snp.InputError, match="labelled"):
        result.probability(snp.Ball(pd.Series({"drift": 0, "range": 10}), 1))


def test_store_keeps_the_names_and_refuses_others(tmp_path):
    store = tmp_path / "runs.jsonl"
    snp.simulate(model, INPUTS, 3, store=store)
    assert snp.Runs.load(store).names == NAMES
    assert snp.simulate(pytest.fail, INPUTS, 3, store=store).names == NAMES
    with pytest.raises(snp.InputError, match="same order"):
        snp.simulate(lambda x: model(x)[["drift", "range"]], INPUTS, 4, store=store)


def test_output_named_like_another_column_overwrites_nothing():
    frame = snp.simulate(lambda x: pd.DataFrame({"weight": x[:, 0]}), INPUTS, 4, rng=0).to_frame()
    assert frame["y0"].equals(frame["x0"])
    assert (frame["weight"] == 0.25).all()
