"""The models of reliability.toml. Each fails where it is negative, but for `ishigami` and `morris`."""

from itertools import combinations

import numpy as np


def _turned(inputs):
    return (inputs[:, 0] + inputs[:, 1]) / np.sqrt(2), inputs[:, 0] - inputs[:, 1]


def rp22(inputs):
    u, v = _turned(inputs)
    return 2.5 - u + 0.1 * v**2


def four_branch(inputs):
    u, v = _turned(inputs)
    return np.minimum(3 + 0.1 * v**2 - np.abs(u), 7 / np.sqrt(2) - np.abs(v))


def rp107(inputs):
    """Fail with probability ``Phi(-5)``."""
    return 5 * np.sqrt(10) - inputs.sum(axis=1)


def rp110(inputs):
    """Fail with probability ``1 - Phi(4) Phi(5)``. The main branch turns steep only beyond x = 3.5."""
    x, y = inputs.T
    return np.minimum(np.where(x <= 3.5, 0.85 - 0.1 * x, 4 - x), np.where(y <= 2, 2.3 - y, 0.5 - 0.1 * y))


def rp28(inputs):
    return inputs[:, 0] * inputs[:, 1] - 146.14


def rp63(inputs):
    return 0.1 * np.square(inputs[:, 1:]).sum(axis=1) - 4.5 - inputs[:, 0]


def ishigami(inputs):
    a, b, c = inputs.T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def morris(inputs):
    """Return Morris's function of 20 inputs in [0, 1], with the fixed signs of Blatman and Sudret (2010)."""
    w, bent = 2 * inputs - 1, [2, 4, 6]
    w[:, bent] = 2.2 * inputs[:, bent] / (inputs[:, bent] + 0.1) - 1
    signs = (-1.0) ** np.arange(1, 21)
    singles, pairs = signs.copy(), np.outer(signs, signs)
    singles[:10], pairs[:6, :6] = 20, -15
    triples = sum(w[:, i] * w[:, j] * w[:, k] for i, j, k in combinations(range(5), 3))
    return w @ singles + (w @ np.triu(pairs, 1) * w).sum(axis=1) - 10 * triples + 5 * w[:, :4].prod(axis=1)


def kinked(inputs):
    """Fail with probability ``1 - Phi(1.5)^2``."""
    return 1.5 - inputs.max(axis=1)


def discontinuous(inputs):
    """Fail with probability ``Phi(0.5) Phi(-2) + Phi(-0.5) Phi(-1)``."""
    return 2 - inputs[:, 0] - (inputs[:, 1] > 0.5)
