import numpy as np
import pytest
from scipy import special

from snpcvx.density import Density
from snpcvx.density.rosenblatt import Rosenblatt


def mixture(order):
    scale = [[1, 0.5, 0], [-0.3, 0.7, 0.2], [0.1, 0.4, 1.2]]
    curved = Density.from_coefficients(
        [[1, 1, 0], [0, 2, 1], [order - 1, 0, 1]], [0.4, 0.2, special.factorial(order) ** -0.5], scale=scale
    )
    return Density.mixture([curved, Density.from_coefficients(np.zeros((0, 3)), [], mean=[3, -2, 1])], [2, 1])


@pytest.mark.parametrize("order", [4, 10, 12])
def test_each_coordinate_is_a_conditional_quantile_in_both_tails(order):
    p = mixture(order)
    u = np.array([[0.3, -1, 2], [-9, 0, 8], [8, 7, -9], [0, -8, 0.1]])
    for normals, x in zip(u, Rosenblatt(p)(u), strict=True):
        for axis in range(3):
            line = p.marginal(list(range(axis + 1)))
            line = line.conditional(dict(enumerate(x[:axis]))) if axis else line
            tail = line.sf(x[axis]) if normals[axis] > 0 else line.cdf(x[axis])
            assert tail == pytest.approx(special.ndtr(-abs(normals[axis])), rel=1e-7, abs=0)


def test_map_commutes_with_units_and_offsets():
    p, u = mixture(4), np.random.default_rng(0).standard_normal((50, 3))
    units, offset = np.array([1e-9, 1, 1e9]), np.array([0, 1e6, 0])
    moved = Rosenblatt(p.transform(np.diag(units), offset))(u)
    np.testing.assert_allclose((moved - offset) / units, Rosenblatt(p)(u), atol=1e-7)
