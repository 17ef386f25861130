"""Seeded problems for the solvers: light and heavy tails, one to three dimensions, with and without weights."""

import numpy as np

import snpcvx as snp


def _duffing(time, state):
    return [state[1], state[0] - state[0] ** 3 - 0.3 * state[1] + 0.5 * np.cos(1.2 * time)]


LAWS = {
    "Gaussian": lambda rng, n, d: rng.normal(size=(n, d)),
    "uniform": lambda rng, n, d: rng.uniform(size=(n, d)),
    "gamma": lambda rng, n, d: rng.gamma(2, size=(n, d)),
    "two modes": lambda rng, n, d: rng.normal(size=(n, d)) + 5 * rng.integers(2, size=(n, 1)),
    "lognormal": lambda rng, n, d: rng.lognormal(size=(n, d)),
    "Student, 3": lambda rng, n, d: rng.standard_t(3, size=(n, d)),
    "Cauchy": lambda rng, n, d: rng.standard_cauchy(size=(n, d)),
    "Lorenz, T = 3": lambda rng, n, d: snp.systems.lorenz(3.0)(rng.normal(1, 5, (n, 3)))[:, :d],
    "Lorenz, T = 0.63": lambda rng, n, d: snp.systems.lorenz(0.63)(rng.normal(1, 0.3, (n, 3)))[:, :d],
    "Duffing": lambda rng, n, d: snp.systems.from_ode(_duffing, 10.0, vectorized=True)(
        rng.normal([1, 0], 0.3, (n, 2))
    )[:, :d],
}


def seeded_problem(seed: int) -> tuple[str, snp.Problem]:
    """Return the name of a law, and a problem of 100 to 1,000 of its samples at an order from 2 to 8."""
    rng = np.random.default_rng(seed)
    law = list(LAWS)[seed % len(LAWS)]
    n, dim, order = rng.choice([100, 200, 400, 1000]), rng.integers(1, 4), rng.integers(2, 9)
    weights = rng.exponential(size=n) if rng.random() < 0.25 else None
    return law, snp.Problem(
        LAWS[law](rng, n, dim), order, weights, min_degree=1 if rng.random() < 0.25 else 2
    )
