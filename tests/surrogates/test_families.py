import numpy as np
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

from snpcvx.surrogates.families import kernel_fits, polynomials, tune_processes


def test_residuals_are_those_of_refitting_without_each_run():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 2))
    y = np.column_stack([np.abs(x[:, 0]), np.sin(x.sum(axis=1))])
    tuning = tune_processes(x, y)
    whole, short = (
        [*list(polynomials(u, v))[:3], *kernel_fits(u, v, tuning)] for u, v in ((x, y), (x[1:], y[1:]))
    )
    for fit, refit in zip(whole, short, strict=True):
        assert_allclose(fit.residuals[0], y[0] - refit(x[:1])[0], atol=1e-6, err_msg=fit.name)
    unseen = rng.normal(size=(5, 2))
    assert_allclose(whole[-1](unseen), RBFInterpolator(x, y, kernel="quintic")(unseen), atol=1e-7)


def test_a_level_is_left_out_whole():
    x = np.array(np.meshgrid(np.linspace(-1, 1, 6), np.linspace(-1, 1, 5))).reshape(2, -1).T
    y, level = np.exp(x[:, :1]) * np.cos(2 * x[:, 1:]), x[:, 0] == 1
    tuning = [(name, kernel, metric, 1e-6) for name, kernel, metric, _ in tune_processes(x, y)]

    def fits(u, v, levels=()):
        return [*list(polynomials(u, v, levels))[:3], *kernel_fits(u, v, tuning, levels)]

    for both, single, refit in zip(
        fits(x, y, [np.flatnonzero(level)]), fits(x, y), fits(x[~level], y[~level]), strict=True
    ):
        worse = np.maximum(np.abs(y[level] - refit(x[level])), np.abs(single.residuals[level]))
        assert_allclose(np.abs(both.residuals[level]), worse, atol=1e-5, err_msg=both.name)


def test_a_flag_does_not_hold_back_the_other_inputs_degree():
    x = np.column_stack([np.arange(40) % 2, np.random.default_rng(0).normal(size=40)])
    y = (1 + x[:, :1]) * x[:, 1:] ** 2
    assert_allclose(list(polynomials(x, y))[2](np.array([[1.0, 5.0]])), [[50]])
