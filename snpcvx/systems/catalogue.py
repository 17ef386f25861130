"""The functions that make models."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Vector, as_count, as_finite, as_fraction
from snpcvx._errors import InputError, check_choice
from snpcvx.systems.models import Flow, LorenzField, LorenzFlow, Map
from snpcvx.systems.orbits import ThreeBodyField, TwoBodyField


def lorenz(duration: float = 3.0, *, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> Flow:
    """Return the Lorenz system as a model from initial states (n, 3) to final states (n, 3).

    ``x' = sigma (y - x)``, ``y' = x (rho - z) - y``, ``z' = x y - beta z``.

    Parameters
    ----------
    duration : float
        The time to integrate for.
    sigma, rho, beta : float
        The system's constants.

    Returns
    -------
    callable
        The model, from (n, 3) to (n, 3).
        Its method ``paths(times)`` makes a model of whole paths, and ``trajectory(state, points)`` gives one run's.

    Examples
    --------
    On the z axis, z decays as ``exp(-beta t)``.

    >>> import snpcvx as snp
    >>> snp.systems.lorenz(duration=1, beta=1)([[0, 0, 1]]).round(4).tolist()
    [[0.0, 0.0, 0.3679]]
    """
    return LorenzFlow(
        function=LorenzField(_number(sigma, "sigma"), _number(rho, "rho"), _number(beta, "beta")),
        duration=_number(duration, "duration"),
        dim=3,
        parameters=0,
        vectorized=True,
        rtol=1e-9,
        atol=1e-9,
    )


def two_body(
    duration: float, *, mu: float = 398_600.4418, j2: float = 1.082_626_68e-3, radius: float = 6378.137
) -> Flow:
    """Return an orbit about an oblate body as a model from initial states (n, 6) to final states (n, 6).

    A state is ``(x, y, z, vx, vy, vz)`` in an inertial frame whose z axis is the body's. The potential is
    ``-mu / r (1 - j2 (radius / r)^2 (3 z^2 / r^2 - 1) / 2)``. The defaults are the Earth's, in kilometres
    and seconds. There is no drag, and no impact with the surface.

    Parameters
    ----------
    duration : float
        The time to integrate for.
    mu : float
        The gravitational parameter.
    j2 : float
        The oblateness; 0 gives Kepler's orbits.
    radius : float
        The equatorial radius to which `j2` refers.

    Returns
    -------
    callable
        The model, from (n, 6) to (n, 6).
        Its method ``paths(times)`` makes a model of whole paths, and ``trajectory(state, points)`` gives one run's.

    Examples
    --------
    Half a period takes a circular orbit to the far side.

    >>> from math import pi
    >>> import snpcvx as snp
    >>> half_turn = snp.systems.two_body(duration=pi, mu=1, j2=0)
    >>> half_turn([[1, 0, 0, 0, 1, 0]])[:, 0].round(4)
    array([-1.])
    """
    field = TwoBodyField(_number(mu, "mu"), _number(j2, "j2"), _number(radius, "radius"))
    if field.mu <= 0 or field.radius <= 0:
        raise InputError(f"mu and radius must be positive, not {field.mu:g} and {field.radius:g}.")
    return Flow(
        function=field,
        duration=_number(duration, "duration"),
        dim=6,
        parameters=0,
        vectorized=True,
        rtol=1e-8,
        atol=1e-12,
    )


def three_body(duration: float, *, mu: float = 0.012_150_585) -> Flow:
    """Return the circular restricted three-body problem as a model from states (n, 6) to states (n, 6).

    A state is ``(x, y, z, vx, vy, vz)`` in the frame that turns about z with the two bodies, which lie at
    ``x = -mu`` and ``x = 1 - mu``. Their distance is the unit of length, and their period is ``2 pi``.

    Parameters
    ----------
    duration : float
        The time to integrate for.
    mu : float
        The second body's share of the mass; by default the Moon's, beside the Earth.

    Returns
    -------
    callable
        The model, from (n, 6) to (n, 6).
        Its method ``paths(times)`` makes a model of whole paths, and ``trajectory(state, points)`` gives one run's.

    Examples
    --------
    A craft at rest at the Lagrange point ``(1 / 2 - mu, sqrt(3) / 2)`` stays there.

    >>> import snpcvx as snp
    >>> model = snp.systems.three_body(duration=1.5, mu=0.01)
    >>> model([[0.49, 3**0.5 / 2, 0, 0, 0, 0]])[0, :2].round(4)
    array([0.49 , 0.866])
    """
    return Flow(
        function=ThreeBodyField(as_fraction(mu, "mu, the second body's share of the mass,")),
        duration=_number(duration, "duration"),
        dim=6,
        parameters=0,
        vectorized=True,
        rtol=1e-10,
        atol=1e-12,
    )


def van_der_pol(duration: float, *, mu: float | str = 1.0) -> Flow:
    """Return the oscillator ``x'' = mu (1 - x^2) x' - x`` as a model from states ``(x, v)`` to final states.

    Parameters
    ----------
    duration : float
        The time to integrate for.
    mu : float or "uncertain"
        The strength of the damping. With "uncertain" it is a third input column. The system is stiff, and
        slow to integrate, above about 100.

    Returns
    -------
    callable
        The model, from (n, 2) to (n, 2), or from (n, 3) if `mu` is uncertain.
        Its method ``paths(times)`` makes a model of whole paths, and ``trajectory(state, points)`` gives one run's.

    Examples
    --------
    With ``mu = 0`` in the third column, the state is ``(cos t, -sin t)``.

    >>> import snpcvx as snp
    >>> snp.systems.van_der_pol(duration=1, mu="uncertain")([[1, 0, 0]]).round(4)
    array([[ 0.5403, -0.8415]])
    """
    if uncertain := isinstance(mu, str):
        check_choice("mu", mu, ["uncertain"])
    return Flow(
        function=_van_der_pol if isinstance(mu, str) else partial(_van_der_pol, mu=_number(mu, "mu")),
        duration=_number(duration, "duration"),
        dim=2,
        parameters=int(uncertain),
        vectorized=True,
        rtol=1e-9,
        atol=1e-11,
    )


def _van_der_pol(time: Vector, state: Matrix, mu: Vector | float) -> list[Vector]:
    x, v = state
    return [v, mu * (1 - x * x) * v - x]


def from_ode(
    rhs: Callable[..., ArrayLike],
    duration: float,
    *,
    parameters: int = 0,
    vectorized: bool = False,
    rtol: float = 1e-8,
    atol: float = 1e-10,
) -> Flow:
    """Make a model that integrates a non-stiff ODE from time 0 to `duration`.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, state, *parameters)`` gives the derivative of the state, as for `solve_ivp`.
    duration : float
        The final time; a negative one integrates backwards.
    parameters : int
        How many input columns, after those of the state, are uncertain parameters.
    vectorized : bool
        Whether `rhs` takes many runs at once, which is much faster: `state` is then (d, n), and `t` and
        each parameter are (n,). ``x, v = state`` works either way.
    rtol, atol : float
        The relative and absolute error allowed in a step.

    Returns
    -------
    callable
        From (n, d + parameters) to (n, d), with NaN for a run that blows up.
        Its method ``paths(times)`` makes a model of whole paths, and ``trajectory(state, points)`` gives one run's.

    Examples
    --------
    >>> import snpcvx as snp
    >>> decay = snp.systems.from_ode(lambda t, x, rate: -rate * x, duration=1, parameters=1)
    >>> decay([[1.0, 2.0]]).round(4)
    array([[0.1353]])
    """
    rtol, atol = _number(rtol, "rtol"), _number(atol, "atol")
    if rtol < 1e-14 or atol <= 0:
        raise InputError(f"rtol must be at least 1e-14 and atol positive, not {rtol:g} and {atol:g}.")
    return Flow(
        function=rhs,
        duration=_number(duration, "duration"),
        parameters=as_count(parameters, "parameters"),
        vectorized=vectorized,
        rtol=rtol,
        atol=atol,
    )


def from_map(
    step: Callable[..., ArrayLike], steps: int = 1, *, parameters: int = 0, vectorized: bool = False
) -> Map:
    """Make a model that applies a discrete map `steps` times.

    Parameters
    ----------
    step : callable
        ``step(state, *parameters)`` gives the next state.
    steps : int
        How many times to apply it.
    parameters : int
        How many input columns, after those of the state, are uncertain parameters.
    vectorized : bool
        Whether `step` takes many runs at once, which is much faster: `state` is then (d, n), and each
        parameter is (n,).

    Returns
    -------
    callable
        From (n, d + parameters) to (n, d). Its method ``paths(steps)`` makes a model of whole paths.

    Examples
    --------
    >>> import snpcvx as snp
    >>> logistic = snp.systems.from_map(lambda x, r: r * x * (1 - x), steps=2, parameters=1)
    >>> logistic([[0.5, 3.0]])
    array([[0.5625]])
    """
    return Map(
        function=step,
        steps=as_count(steps, "steps"),
        parameters=as_count(parameters, "parameters"),
        vectorized=vectorized,
    )


def _number(value: float, what: str) -> float:
    return float(as_finite(value, what, ()))
