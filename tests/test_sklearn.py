import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import snpcvx as snp
from snpcvx.sklearn import SNPDensity

EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "Its 15 rows in 30 columns have no density.",
}
GENERATOR = np.random.default_rng(0)
SKEWED = np.column_stack([GENERATOR.gamma(3, size=200), GENERATOR.normal(5, 3, size=200)])


@pytest.mark.parametrize("order", ["auto", 2])
def test_estimator_follows_the_contract_with_only_the_listed_exceptions(order):
    results = check_estimator(SNPDensity(order), expected_failed_checks=EXCEPTIONS, on_skip=None)
    unmet = {each["check_name"] for each in results if each["status"] != "passed"}
    # scikit-learn skips its check of other array libraries unless SCIPY_ARRAY_API is set.
    assert unmet - {"check_array_api_input"} == set(EXCEPTIONS)


@pytest.mark.parametrize(
    ("options", "direct"),
    [
        ({}, snp.estimate),
        ({"order": 4}, lambda x: snp.fit(x, 4, method="exact")),
        (
            {"order": 3, "components": 2, "random_state": 5},
            lambda x: snp.estimate(x, order=3, components=2, rng=5),
        ),
    ],
)
def test_scores_are_those_of_the_function_it_stands_for(options, direct):
    model, expected = SNPDensity(**options).fit(SKEWED), direct(SKEWED).density.logpdf(SKEWED)
    np.testing.assert_allclose(model.score_samples(SKEWED), expected, atol=1e-5)
    assert model.score(SKEWED) == pytest.approx(expected.sum())


@pytest.mark.parametrize("order", ["auto", 4])
def test_weights_equal_repeated_and_missing_rows(order):
    counts = np.arange(200) % 3
    repeated = np.repeat(SKEWED, counts, axis=0)
    weighted, plain = SNPDensity(order).fit(SKEWED, sample_weight=counts), SNPDensity(order).fit(repeated)
    np.testing.assert_allclose(weighted.score_samples(repeated), plain.score_samples(repeated), atol=1e-5)
    assert weighted.score(SKEWED, sample_weight=counts) == pytest.approx(plain.score(repeated))


def test_search_over_a_pipeline_rejects_the_gaussian_and_pickles():
    samples = np.random.default_rng(1).uniform(size=(300, 1))
    pipeline = make_pipeline(StandardScaler(), SNPDensity())
    search = GridSearchCV(pipeline, {"snpdensity__order": np.array([0, 4])}, cv=3).fit(samples)
    assert search.best_params_ == {"snpdensity__order": 4}
    restored = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(restored.score_samples(samples), search.score_samples(samples))


def test_draws_follow_the_density_and_the_seed():
    model = SNPDensity(3).fit(SKEWED)
    np.testing.assert_allclose(model.sample(4000, 0).mean(axis=0), model.density_.mean, atol=0.2)
    assert not np.array_equal(model.sample(), model.sample())
    np.testing.assert_array_equal(model.set_params(random_state=7).sample(2), model.sample(2, 7))
    np.testing.assert_array_equal(*(model.sample(2, np.random.RandomState(1)) for _ in range(2)))
    with pytest.raises(NotFittedError):
        SNPDensity().sample()


def test_column_names_reach_the_density_and_its_errors():
    table = pd.DataFrame(SKEWED, columns=["range", "drift"])
    assert SNPDensity(2).fit(table).density_.names == ("range", "drift")
    with pytest.raises(ValueError, match="'drift' is constant"):
        SNPDensity(2).fit(table.assign(drift=1.0))


@pytest.mark.parametrize("order", ["best", -1, 2.5])
def test_impossible_order_is_refused(order):
    with pytest.raises(snp.InputError, match="order"):
        SNPDensity(order).fit(SKEWED)
