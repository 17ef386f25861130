import numpy as np
import pytest
from scipy import stats

import snpcvx as snp
from snpcvx.simulation.inputs import as_inputs

PAIR = snp.Density.from_coefficients([[2, 0], [1, 2]], [0.2, 0.1], mean=[3, -3], names=["east", "north"])


def test_a_dict_draws_as_the_list_of_its_values():
    named = {"z": stats.uniform(), "v": stats.norm([0, 1]), "at": PAIR}
    runs, listed = (snp.simulate(lambda x: x, each, 5, rng=0) for each in (named, list(named.values())))
    assert np.array_equal(runs.outputs, listed.outputs)
    assert as_inputs(named).names == ("z", "v[0]", "v[1]", "at[east]", "at[north]")


def test_a_proposal_is_matched_by_name():
    inputs, wide = {"a": stats.norm(), "b": stats.norm(9)}, {"b": stats.norm(9, 2), "a": stats.norm(0, 2)}
    runs = snp.simulate(lambda x: x, inputs, 200, "importance", proposal=wide, rng=0)
    assert runs.inputs.mean(axis=0) == pytest.approx([0, 9], abs=0.5)
    with pytest.raises(snp.InputError, match="same keys"):
        snp.simulate(lambda x: x, inputs, 9, "importance", proposal={"a": stats.norm()})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "is empty"),
        ({0: stats.norm()}, "must be text"),
        ({"mass": 3.0}, r"inputs\['mass'\] is a number"),
        ({"v": stats.norm([0, 1]), "v[1]": stats.norm()}, r"named 'v\[1\]'"),
    ],
)
def test_bad_dicts_are_refused(inputs, message):
    with pytest.raises(snp.InputError, match=message):
        as_inputs(inputs)


@pytest.mark.parametrize(
    "given",
    [
        stats.multivariate_normal([1, 2, 3], np.ones((3, 3)) + np.diag([1, 0, 0]), allow_singular=True),
        [stats.weibull_min([2, 3]), stats.norm(4, 0), stats.Normal(mu=1, sigma=2)],
        PAIR,
        snp.Density.mixture(
            [PAIR, snp.Density.from_coefficients([[2, 0]], [0.0], names=PAIR.names)], [0.3, 0.7]
        ),
    ],
)
def test_to_normal_undoes_from_normal(given):
    law = as_inputs(given)
    normals = 2 * np.random.default_rng(0).normal(size=(50, law.rank))
    assert law.to_normal(law.from_normal(normals)) == pytest.approx(normals, abs=1e-5)


def test_normals_of_discrete_values_lead_back_to_them():
    law, counts = as_inputs(stats.poisson(3)), np.arange(15.0)[:, None]
    assert np.array_equal(law.from_normal(law.to_normal(counts)), counts)


def test_a_dict_names_the_states_of_a_filter():
    belief = snp.Filter({"height": stats.norm(5), "speed": stats.norm()}, lambda x, rng: x).density
    assert belief.marginal("height").mean == pytest.approx([5], abs=0.01)
