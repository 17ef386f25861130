import numpy as np
import pytest

from snpcvx import Density
from snpcvx.plots.landmarks import bulk, contour_levels

PARTS = [Density.from_coefficients([[2, 1]], [0.1], mean=[k, k % 3]) for k in range(12)]
MIXTURE = Density.mixture(PARTS, np.arange(1, 13))


@pytest.mark.parametrize("tail", [1e-3, 1e-6])
def test_bulk_of_many_components_just_holds_the_quantiles(tail):
    line = MIXTURE.marginal(0)
    margins = (bulk(line, tail) - line.ppf([tail, 1 - tail])) * [-1, 1]
    assert ((margins >= 0) & (margins < 0.05)).all()


def test_contours_of_many_components_enclose_their_share_of_draws():
    heights = MIXTURE.pdf(MIXTURE.rvs(20_000, rng=0))
    shares = [(heights > level).mean() for level in contour_levels(MIXTURE, [0.5, 0.9, 0.99])]
    assert (np.abs(np.subtract(shares, [0.5, 0.9, 0.99])) < [0.012, 0.007, 0.003]).all()
