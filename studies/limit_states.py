"""The models of reliability.toml. Each takes two standard normals, and fails where it is negative."""

import numpy as np


def _turned(inputs):
    return (inputs[:, 0] + inputs[:, 1]) / np.sqrt(2), inputs[:, 0] - inputs[:, 1]


def rp22(inputs):
    u, v = _turned(inputs)
    return 2.5 - u + 0.1 * v**2


def four_branch(inputs):
    u, v = _turned(inputs)
    return np.minimum(3 + 0.1 * v**2 - np.abs(u), 7 / np.sqrt(2) - np.abs(v))


def kinked(inputs):
    """Fail with probability ``1 - Phi(1.5)^2``."""
    return 1.5 - inputs.max(axis=1)


def discontinuous(inputs):
    """Fail with probability ``Phi(0.5) Phi(-2) + Phi(-0.5) Phi(-1)``."""
    return 2 - inputs[:, 0] - (inputs[:, 1] > 0.5)
