import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from snpcvx import systems
from snpcvx._errors import InputError


def test_three_body_conserves_the_jacobi_constant():
    def jacobi(states, mu=0.012150585):
        near, far = (np.linalg.norm(states[:, :3] - [x, 0, 0], axis=1) for x in (-mu, 1 - mu))
        squares = np.square(states)
        return squares[:, :2].sum(axis=1) + 2 * (1 - mu) / near + 2 * mu / far - squares[:, 3:].sum(axis=1)

    start = np.random.default_rng(0).normal([0.82, 0, 0.05, 0, 0.16, 0], 0.005, (10, 6))
    np.testing.assert_allclose(jacobi(systems.three_body(3)(start)), jacobi(start), rtol=1e-8)


def test_three_body_closes_the_arenstorf_orbit():
    start = [[0.994, 0, 0, 0, -2.00158510637908252, 0]]
    final = systems.three_body(17.0652165601579626, mu=0.012277471)(start)
    np.testing.assert_allclose(final, start, atol=2e-5)


@pytest.mark.parametrize("mu", [0.5, 4.0])
def test_van_der_pol_matches_solve_ivp_with_a_fixed_or_an_uncertain_parameter(mu):
    def field(t, s):
        return [s[1], mu * (1 - s[0] ** 2) * s[1] - s[0]]

    expected = solve_ivp(field, (0, 6), [2, 0.5], "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    fixed = pickle.loads(pickle.dumps(systems.van_der_pol(6, mu=mu)))
    np.testing.assert_allclose(fixed([[2, 0.5]])[0], expected, atol=1e-7)
    np.testing.assert_allclose(systems.van_der_pol(6, mu="uncertain")([[2, 0.5, mu]])[0], expected, atol=1e-7)


def test_impossible_constants_are_refused():
    with pytest.raises(InputError, match="share of the mass"):
        systems.three_body(1, mu=398600)
    with pytest.raises(InputError, match="Did you mean 'uncertain'"):
        systems.van_der_pol(1, mu="uncertian")
