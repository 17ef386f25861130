import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import snpcvx as snp

TIMES = [0.1, 0.15, 0.6, 1.4]


@pytest.mark.parametrize(
    ("make", "start"),
    [
        (snp.systems.lorenz, [1, 2, 3]),
        (lambda t: snp.systems.two_body(t, mu=1, radius=0.5), [1, 0, 0, 0, 1, 0.2]),
        (snp.systems.three_body, [0.5, 0.1, 0, 0, 0.8, 0.1]),
        (lambda t: snp.systems.van_der_pol(t, mu="uncertain"), [1, 0, 2]),
    ],
)
def test_paths_pass_through_the_final_states(make, start):
    paths = pickle.loads(pickle.dumps(make(0.2).paths(TIMES)))([start, start])
    assert paths[1] == pytest.approx(np.vstack([make(time)([start]) for time in TIMES]), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_forced_paths_match_scipy(sign):
    def forced(t, state):
        return [state[1], np.cos(2 * t) - state[0] ** 3]

    times = sign * np.array([0, *TIMES])
    expected = solve_ivp(forced, (0, times[-1]), [1, 0], t_eval=times, rtol=1e-11, atol=1e-12).y.T
    assert snp.systems.from_ode(forced, 1).paths(times)([[1, 0]])[0] == pytest.approx(expected, abs=1e-7)


def test_path_that_blows_up_is_infinite():
    path = snp.systems.from_ode(lambda t, x: x * x, 1).paths([0, 0.5, 2, 3])([1.0])[0, :, 0]
    assert path == pytest.approx([1, 2, np.inf, np.inf])


@pytest.mark.parametrize("times", [[], [1, 0.5], [-1, 1], [0, np.nan], [0, 1.5], [0, -1]])
def test_bad_times_are_refused(times):
    with pytest.raises(snp.InputError, match="times"):
        snp.systems.from_map(np.cos).paths(times)
