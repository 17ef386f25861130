import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from snpcvx.density.component import Component
from snpcvx.density.distribution import mixture_of
from snpcvx.density.integration import closed
from snpcvx.density.mixture import Mixture
from tests.density.integration.test_probability import gaussian, random_region
from tests.reference import Reference, random_reference

seeds = st.integers(0, 10**6)


def standard(dim):
    return snp.Density(Mixture.of([1], [Component.gaussian(np.zeros(dim), np.eye(dim))]))


def closed_forms(density, region):
    return closed.ClosedForms(mixture_of(density), region)


def by_quadrature(monkeypatch, question):
    with monkeypatch.context() as patch:
        patch.setattr(closed, "_formula", lambda *_: None)
        return question()


@pytest.mark.parametrize("kind", ["box", "simplex", "ellipsoid"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_closed_forms_alone_match_quadrature_on_mixed_orders(kind, dim):
    parts = [random_reference(order, dim, order, 2, units=False).parts for order in (1, 4)]
    reference = Reference([(weight / 2, *rest) for each in parts for weight, *rest in each])
    region, x, w = random_region(kind, reference, np.random.default_rng(dim))
    forms, expected = closed_forms(reference.density, region), w @ reference.pdf(x)
    slopes = [(w @ reference.pdf(x - 1e-20j * step)).imag * 1e20 for step in np.eye(dim)]
    for (value, rest), truth in [
        (forms.mass(False, 1e-14), expected),
        (forms.mass(True, 1e-14), 1 - expected),
        (forms.slopes(1e-14), slopes),
    ]:
        assert not rest.size
        assert_allclose(value, truth, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(
    ("matrix", "bounds"),
    [
        ([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, 0, -1]], [1, 1, 1, 1, 1]),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]], [1, 1, 1, 2]),
        ([[1, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 1]], [1, 2, 1, 1]),
        ([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], [1, 3, 1, 1]),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], [1, 1, 1, 3]),
        ([[1, 1, 0], [-1, 1, 0], [0, -1, 0]], [1, 1, 1]),
        ([[1, 2, 3], [-1, -2, -3]], [1, 2]),
        (np.eye(3), [0, 0, 0]),
        (np.eye(3), [0, 0, 1]),
        (np.eye(3), [0, 1, -1]),
    ],
    ids=[
        "apex",
        "touched-edge",
        "repeated",
        "hidden",
        "touched-vertex",
        "prism",
        "slab",
        "mean-at-vertex",
        "on-edge",
        "on-plane",
    ],
)
def test_degenerate_polyhedra_match_the_nested_quadrature(matrix, bounds, monkeypatch):
    _, indices, theta, _, scale = random_reference(3, 3, 2, units=False).parts[0]
    p, region = snp.Density.from_coefficients(indices, theta, scale=scale), snp.Polytope(matrix, bounds)

    def question():
        return [p.probability(region), p.probability(~region), *p.probability_gradient(region)]

    assert_allclose(question(), by_quadrature(monkeypatch, question), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_cones_with_spare_faces_through_their_tip_match_counting(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (5, 3)) + np.array([4, 0, 0]) * (seed % 3 > 0)
    matrix[:, 0] += ~matrix.any(axis=1)
    region, mean = snp.Polytope(matrix, matrix @ [0.75, 0.25, 0.5]), [0.3, 0.2, 0.1]
    value, rest = closed_forms(gaussian(mean, np.eye(3)), region).mass(False, 1e-14)
    counted = region.contains(rng.normal(mean, 1, (20_000, 3))).mean()
    assert rest.size or value[0] == pytest.approx(counted, abs=0.015)


def test_rounding_does_not_decide_whether_an_edge_exists():
    matrix = [[3, 1, 1], [4, -3, 3], [1, 1, -2], [2, -3, -3], [3, -2, 0]]
    region, mean = snp.Polytope(matrix, [3.75, 3.25, 1, -0.25, 2]), [0.3, 0.2, 0.1]
    counted = region.contains(np.random.default_rng(0).normal(mean, 1, (100_000, 3))).mean()
    assert gaussian(mean, np.eye(3)).probability(region) == pytest.approx(counted, abs=0.005)


def test_stray_component_does_not_disturb_the_others():
    near, region = gaussian([0, 0, 0], np.eye(3)), snp.Box([-1, -1, 0], [1, 2, 3])
    p = snp.Density.mixture([near, gaussian([1e15, -2e15, 3e15], np.eye(3))])
    truth = np.diff(stats.norm.cdf([[-1, 1], [-1, 2], [0, 3]])).prod()
    assert p.probability(region) == pytest.approx(truth / 2, rel=1e-10)


@settings(max_examples=20)
@given(seeds, st.integers(2, 3), st.booleans(), st.floats(0, 12), st.floats(-3, 1))
def test_claimed_errors_hold_far_out_and_on_small_regions(seed, dim, round_, distance, log_size):
    rng = np.random.default_rng(seed)
    centre = distance * (direction := rng.normal(size=dim)) / np.linalg.norm(direction)
    size, turn = 10**log_size, np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    if round_:
        region, truth = snp.Ball(centre, size), stats.ncx2.cdf(size**2, dim, distance**2)
    else:
        # A turned cube, which the standard normal does not notice.
        region = snp.Polytope(np.vstack([turn, -turn]), np.append(centre + size, size - centre))
        nodes, weights = np.polynomial.legendre.leggauss(200)
        truth = np.prod(stats.norm.pdf(centre[:, None] + size * nodes) @ weights * size)
    value, rest = closed_forms(standard(dim), region).mass(False, 1e-300)
    assert not rest.size or distance > 2 or size < 0.3
    assert value[0] == (0 if rest.size else pytest.approx(truth, rel=1e-9, abs=0))


def test_far_corner_keeps_its_digits_without_the_nested_quadrature():
    forms = closed_forms(standard(3), snp.Box([5, 4.5, 4], [None] * 3))
    value, rest = forms.mass(False, 1e-300)
    assert not rest.size
    assert value[0] == pytest.approx(stats.norm.sf([5, 4.5, 4]).prod(), rel=1e-10, abs=0)


def test_only_the_component_that_would_lose_digits_is_left_to_quadrature():
    p = snp.Density.mixture(
        [gaussian([0, 0], 1e-12 * np.eye(2)), gaussian([0.1, 0.2], np.eye(2))], [1e-10, 1]
    )
    region = snp.Box([-1e-6, -1e-6], [1e-6, 2e-6])
    assert closed_forms(p, region).mass(False, 1e-30)[1].tolist() == [1]
    narrow = np.diff(stats.norm.cdf([[-1, 1], [-1, 2]])).prod()
    broad = 6e-12 * stats.norm.pdf([0.1, 0.2 - 5e-7]).prod()
    assert p.probability(region) == pytest.approx((1e-10 * narrow + broad) / (1 + 1e-10), rel=1e-9, abs=0)
