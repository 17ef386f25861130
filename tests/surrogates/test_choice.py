import numpy as np
import pytest
from scipy import optimize

from snpcvx.surrogates import families
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.points import InputPoints


def wavy(x):
    return (np.sin(x[:, 0] * x[:, 1]) + np.abs(x[:, 2]) + 0.5 * x[:, 3:8].sum(axis=1))[:, None]


def test_strict_error_is_no_lower_than_the_error_at_new_points():
    generator = np.random.default_rng(0)
    fresh, ratios = generator.normal(size=(2000, 20)), []
    truth = wavy(fresh)
    for x in generator.normal(size=(4, 50, 20)):
        fit = choose_surrogate(InputPoints(x), wavy(x), np.full(50, 0.02), strict=True)
        ratios.append(np.abs(fit.residuals).mean() / np.abs(fit(InputPoints(fresh)) - truth).mean())
    assert 0.85 < np.mean(ratios) < 1.4


def test_few_runs_do_not_buy_a_kernel_along_directions_fitted_to_them():
    x = np.random.default_rng(1).normal(size=(45, 30))
    metric = families.tune_processes(x, wavy(x))[0][2]
    assert np.count_nonzero(metric) == 30


@pytest.mark.parametrize("pair", [("_matern", "_matern_slope"), ("bell", "_bell_slope")])
def test_gradient_of_the_likelihood_matches_differences(pair, monkeypatch):
    x = np.random.default_rng(2).normal(3, 1, size=(25, 3))
    minimize, losses = optimize.minimize, []
    monkeypatch.setattr(optimize, "minimize", lambda f, *a, **k: losses.append(f) or minimize(f, *a, **k))
    families._tune(
        x, np.column_stack([np.sin(x[:, 0]), x.prod(axis=1)]), *(getattr(families, k) for k in pair)
    )
    at = np.array([-0.5, -1.0, 0.2, -4.0])
    expected = optimize.approx_fprime(at, lambda logs: losses[0](logs)[0], 1e-6)
    assert losses[0](at)[1] == pytest.approx(expected, abs=1e-5)
