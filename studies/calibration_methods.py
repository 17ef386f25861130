"""Ways to spend a problem's budget other than `propagate`: designs for `analyse`, and samples."""

from functools import partial

import numpy as np
from calibration_truths import seed_from
from scipy import signal, stats

import snpcvx as snp


def _analysed(problem, x, rng, known=True):
    law = problem.system.inputs if known else None
    return snp.analyse(x, problem.system.run(x, rng), distribution=law, rng=seed_from(rng))


def on_grid(problem, rng):
    """Analyse a full factorial design. Its span varies, or else every trial would be the same."""
    laws = problem.system.inputs
    levels = round(problem.budget ** (1 / len(laws)))
    axes = [np.linspace(*law.interval(1 - 10 ** rng.uniform(-3, -1.5)), levels) for law in laws]
    return _analysed(problem, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(laws)), rng)


def in_box(problem, rng, share):
    """Analyse uniform runs in the box that holds the central `share` of each input."""
    lower, upper = np.transpose([law.interval(share) for law in problem.system.inputs])
    return _analysed(problem, rng.uniform(lower, upper, (problem.budget, len(lower))), rng)


def without_law(problem, rng):
    return _analysed(problem, problem.system.draw(problem.budget, rng), rng, known=False)


def _samples(problem, rng):
    return problem.system.run(problem.system.draw(problem.budget, rng), rng)


def sampled(problem, rng):
    return snp.estimate(_samples(problem, rng), rng=seed_from(rng))


def tallied(problem, rng):
    """Estimate from each distinct value and how often it came."""
    values, counts = np.unique(_samples(problem, rng), axis=0, return_counts=True)
    return snp.estimate(values, counts, weight_kind="repeats", rng=seed_from(rng))


def reweighted(problem, rng, proposal):
    """Estimate from draws of other laws, weighted by the ratio of the densities."""
    x = np.column_stack([law.rvs(problem.budget, random_state=rng) for law in proposal])
    laws = zip(problem.system.inputs, proposal, x.T, strict=True)
    weights = np.prod([law.pdf(column) / drawn.pdf(column) for law, drawn, column in laws], axis=0)
    return snp.estimate(problem.system.run(x, rng), weights, weight_kind="importance", rng=seed_from(rng))


def autoregressive(problem, rng, correlation):
    """Estimate from a stationary series, in whose inputs each step remembers the last."""
    laws = problem.system.inputs
    shocks = rng.normal(size=(problem.budget, len(laws)))
    shocks[1:] *= np.sqrt(1 - correlation**2)
    u = stats.norm.cdf(signal.lfilter([1], [1, -correlation], shocks, axis=0))
    x = np.column_stack([law.ppf(column) for law, column in zip(laws, u.T, strict=True)])
    return snp.estimate(problem.system.run(x, rng), rng=seed_from(rng))


def metropolis(problem, rng, step):
    """Estimate from an unthinned random walk on one input, started from a draw of its law."""
    (law,) = problem.system.inputs
    state = law.rvs(random_state=rng)
    height, chain = law.logpdf(state), np.empty((problem.budget, 1))
    for index in range(problem.budget):
        offer = state + step * rng.normal()
        offered = law.logpdf(offer)
        if offered - height > -rng.exponential():
            state, height = offer, offered
        chain[index] = state
    return snp.estimate(problem.system.run(chain, rng), rng=seed_from(rng))


def simulated(problem, rng, sampler):
    model = partial(problem.system.run, rng=rng)
    return snp.simulate(model, problem.system.inputs, problem.budget, sampler, rng=seed_from(rng))
