import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snpcvx import systems
from snpcvx._errors import InputError

MU, J2, RADIUS = 398_600.4418, 1.082_626_68e-3, 6378.137


@settings(max_examples=5)
@given(st.floats(0, 0.7), st.floats(0, np.pi))
def test_kepler_orbit_reaches_its_apoapsis_in_half_a_period(eccentricity, inclination):
    along, outward = np.array([0, np.cos(inclination), np.sin(inclination)]), np.eye(3)[0]
    ratio = (1 + eccentricity) / (1 - eccentricity)
    start = np.r_[(1 - eccentricity) * outward, ratio**0.5 * along]
    expected = np.r_[-(1 + eccentricity) * outward, -(ratio**-0.5) * along]
    np.testing.assert_allclose(systems.two_body(np.pi, mu=1, j2=0)([start])[0], expected, atol=1e-7)


def test_oblate_orbit_keeps_its_energy_and_polar_momentum_while_its_node_regresses():
    tilt, size, duration = np.radians(51.6), 7000, 29_140
    start = np.r_[size, 0, 0, 0, np.sqrt(MU / size) * np.array([np.cos(tilt), np.sin(tilt)])]
    states = np.vstack([start, systems.two_body(duration)([start])])
    r, momentum = np.linalg.norm(states[:, :3], axis=1), np.cross(states[:, :3], states[:, 3:])
    potential = -MU / r * (1 - J2 * (RADIUS / r) ** 2 * (3 * (states[:, 2] / r) ** 2 - 1) / 2)
    energy = (states[:, 3:] ** 2).sum(axis=1) / 2 + potential
    np.testing.assert_allclose([energy[1], momentum[1, 2]], [energy[0], momentum[0, 2]], rtol=1e-9)
    rate = -1.5 * np.sqrt(MU / size**3) * J2 * (RADIUS / size) ** 2 * np.cos(tilt)
    assert np.arctan2(momentum[1, 0], -momentum[1, 1]) == pytest.approx(rate * duration, rel=0.01)


def test_state_at_the_centre_is_nan_and_bad_settings_are_explained():
    assert np.isnan(systems.two_body(10)(np.zeros((1, 6)))).all()
    with pytest.raises(InputError, match="6 state coordinates"):
        systems.two_body(10)(np.ones((2, 3)))
    with pytest.raises(InputError, match="positive"):
        systems.two_body(10, mu=-1)
