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
    with pytest.warns(snp.SnpWarning, match="has changed"):
        assert snp.simulate(pytest.fail, INPUTS, 3, store=store).names == NAMES
    with pytest.warns(snp.SnpWarning), pytest.raises(snp.InputError, match="same order"):
        snp.simulate(lambda x: model(x)[["drift", "range"]], INPUTS, 4, store=store)


def test_output_named_like_another_column_overwrites_nothing():
    frame = snp.simulate(lambda x: pd.DataFrame({"weight": x[:, 0]}), INPUTS, 4, rng=0).to_frame()
    assert frame["y0"].equals(frame["x0"])
    assert (frame["weight"] == 0.25).all()


def keyed(x):
    entries = [("range", 10 + x[..., 0]), ("drift", x[..., 0] - x[..., 1])]
    return dict(entries if x.flat[0] > 0 else entries[::-1])


@pytest.mark.parametrize("vectorized", [True, False])
def test_dict_names_the_outputs_whatever_the_order_of_its_keys(vectorized, tmp_path):
    for n in (5, 20):
        runs = snp.simulate(keyed, INPUTS, n, rng=0, vectorized=vectorized, batch=3, store=tmp_path / "runs")
    assert runs.names == NAMES
    assert np.array_equal(runs.outputs, model(runs.inputs))
    assert snp.propagate(keyed, INPUTS, 12, vectorized=vectorized).runs.names in (NAMES, NAMES[::-1])


def test_vector_in_a_dict_is_numbered_and_none_is_a_failure():
    with pytest.warns(snp.SnpWarning, match="NaN"):
        runs = snp.simulate(
            lambda x: {"at": x, "t": 1 if x[0] > 0 else None}, INPUTS, 9, vectorized=False, rng=0
        )
    assert runs.names == ("at[0]", "at[1]", "t")
    assert np.array_equal(runs.failed, runs.inputs[:, 0] <= 0)


def test_dict_with_other_keys_is_refused():
    with pytest.raises(snp.InputError, match="same names for every run"):
        snp.simulate(lambda x: {"ab"[int(x[0] > 0)]: 1}, INPUTS, 20, vectorized=False, rng=0)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("value", [None, "done", object(), {}, {"state": "done"}, [1, [2, 3]]])
def test_unusable_value_is_refused_after_the_first_runs(value, vectorized):
    seen = []
    with pytest.raises(snp.InputError, match="unusable"):
        snp.propagate(lambda x: seen.extend(np.atleast_2d(x)) or value, INPUTS, 100, vectorized=vectorized)
    assert len(seen) <= 8
