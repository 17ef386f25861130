import pickle

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from snpcvx import systems
from snpcvx._errors import InputError


def lorenz_rhs(t, state):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def forced(t, state, rate):
    return [np.cos(t), -rate * state[1]]


def reference(state, times):
    return solve_ivp(lorenz_rhs, (0, times[-1]), state, "DOP853", times, rtol=1e-12, atol=1e-12).y.T


def test_lorenz_matches_solve_ivp_near_and_far_from_the_attractor():
    states = np.vstack([np.random.default_rng(0).normal(1, 5, (4, 3)), [150, -80, 200]])
    expected = [reference(state, [3])[0] for state in states]
    np.testing.assert_allclose(systems.lorenz(duration=3)(states), expected, rtol=0, atol=1e-5)


def test_trajectory_matches_solve_ivp():
    path = systems.lorenz(duration=1).trajectory([1, 1, 1], 11)
    np.testing.assert_allclose(path, reference([1, 1, 1], np.linspace(0, 1, 11)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("model", [systems.lorenz(0.3), systems.from_ode(lorenz_rhs, 0.3, vectorized=True)])
def test_row_does_not_depend_on_its_batch_or_on_pickling(model):
    states = np.random.default_rng(1).normal(1, 5, (70, 3))
    states[3], states[4] = np.nan, 100
    together = model(states)
    assert np.isnan(together[3]).all()
    for row in (0, 4, 69):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(states[[row]])[0], together[row])


@given(st.floats(-2, 2), st.floats(-2, 2), st.booleans())
@example(duration=5e-324, rate=0.0, vectorized=False)
def test_ode_with_a_parameter_matches_its_closed_form(duration, rate, vectorized):
    model = systems.from_ode(forced, duration, parameters=1, vectorized=vectorized)
    expected = [[np.sin(duration), np.exp(-rate * duration)], [1 + np.sin(duration), 2]]
    np.testing.assert_allclose(model([[0, 1, rate], [1, 2, 0]]), expected, rtol=1e-7, atol=1e-8)


def test_only_the_run_that_blows_up_is_nan():
    outputs = systems.from_ode(lambda t, x: x**2, 1, vectorized=True, rtol=1e-5)([0.5, 2])
    np.testing.assert_allclose(outputs, [[1], [np.nan]], rtol=1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_map_is_iterated_with_its_parameter(vectorized):
    model = systems.from_map(lambda x, a: [x[1], x[0] + a * x[1]], 5, parameters=1, vectorized=vectorized)
    assert model([[0, 1, 1], [0, 1, 2]]).tolist() == [[5, 8], [29, 70]]


def test_wrong_shapes_are_explained():
    with pytest.raises(InputError, match="3 state coordinates"):
        systems.lorenz()(np.ones((3, 10)))
    with pytest.raises(InputError, match="1 values for a state of 2"):
        systems.from_map(lambda x: x[0])([[1, 2]])
    with pytest.raises(InputError, match="duration"):
        systems.lorenz(np.inf)
