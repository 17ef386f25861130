"""The mass of a region under a mixture, and its gradient.

Closed forms serve most components at once. The others are taken one by one: their innermost coordinate is
integrated in closed form, and the others by nested quadrature, or by randomised quasi-Monte Carlo if there are
more than two of them.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx._errors import SnpWarning
from snpcvx.density.component import Component, triangulate
from snpcvx.density.integration.closed import ClosedForms, reach_of
from snpcvx.density.integration.domains import BoxBatch, Domain, FlatDomain, RoundDomain, domain_of
from snpcvx.density.integration.integrand import Integrand
from snpcvx.density.integration.proposals import faces_of
from snpcvx.density.integration.qmc import SCRAMBLES, Sampler, combined
from snpcvx.density.mixture import Mixture
from snpcvx.density.regions import Box, Complement, Polytope, Region
from snpcvx.hermite.algebra import lowered, times_linear

_FIRST_FLOOR = 1e-14
_DOUBTFUL = 0.05
_THIN = 0.05
_COMPONENTS_A_BOX = 4
"""In a plane, one component's quadrature over many boxes takes about a quarter of the time that the closed form
takes for one box. In three dimensions the closed form is the quicker from two components on."""


class _Total:
    """A sum of linear images of integrals. Those that need sampling wait, so that they can share the points."""

    def __init__(self, known: Vector) -> None:
        self.exact = known[:, None].copy()
        self.sampled: list[Callable[[int], Matrix]] = []

    def add_sampled(self, matrix: Matrix, estimates: Callable[[int], Matrix]) -> None:
        self.sampled.append(lambda power: matrix @ estimates(power))

    def add(self, matrix: Matrix, integrand: Integrand, domain: Domain, outside: bool, floor: float) -> None:
        if isinstance(domain, FlatDomain) and integrand.dim > 1 and domain.aligned:
            self.exact += matrix @ integrand.factorised(domain, outside)[:, None]
        elif domain.suits_quadrature:
            self.exact += matrix @ integrand.nested(domain, np.empty((0, 1)), outside, np.array([floor]))
        else:
            self.add_sampled(matrix, Sampler(integrand, domain, outside).masses)

    def add_mass(
        self, matrix: Matrix, component: Component, domain: Domain | bool, outside: bool, floor: float
    ) -> None:
        if isinstance(domain, bool):
            self.exact += matrix * (domain != outside)
        else:
            series = component.along(domain.rotation, len(domain.anchor))
            self.add(matrix, Integrand(domain.anchor, component.order, [series]), domain, outside, floor)

    def estimates(self) -> Matrix:
        """Return one column a scramble, or a single one if nothing was sampled."""
        return self.exact + combined(self.sampled) if self.sampled else self.exact


def _standard_error(estimates: Matrix) -> Vector:
    if estimates.shape[1] == 1:
        return np.zeros(len(estimates))
    # The squares of a far tail's estimates would underflow.
    deviations = estimates - estimates.mean(axis=1, keepdims=True)
    return np.hypot.reduce(deviations, axis=1) / np.sqrt(SCRAMBLES * (SCRAMBLES - 1))


def _warn(what: str, error: float, size: float) -> None:
    if error > _DOUBTFUL * size:
        warnings.warn(
            f"The {what} was sampled, and its standard error of {error:.2g} is large beside its size of "
            f"{size:.2g}. Pass return_error=True to get the error with it, or constrain fewer directions.",
            SnpWarning,
            stacklevel=4,
        )


def split_complement(region: Region) -> tuple[Region, bool]:
    return (region.region, True) if isinstance(region, Complement) else (region, False)


def _domains(
    mixture: Mixture, rows: Indices, region: Region, floor: float
) -> Iterator[tuple[float, Component, Domain | bool, float]]:
    """Yield each of these components, with its weight, its domain and the error that it may make."""
    for row in rows.tolist():
        weight, component = mixture.weights[row], mixture.components[row]
        reach = float(reach_of(component.order, component.dim, floor / weight))
        yield weight, component, domain_of(component, region, reach), floor / weight


def _settled(mixture: Mixture, closed: ClosedForms, region: Region, outside: bool) -> tuple[float, Vector]:
    floor = _FIRST_FLOOR
    while True:
        known, rest = closed.mass(outside, floor)
        total = _Total(known)
        for weight, component, domain, allowed in _domains(mixture, rest, region, floor):
            total.add_mass(np.array([[weight]]), component, domain, outside, allowed)
        value = float((estimates := total.estimates()[0]).mean())
        if value >= (1e10 if len(estimates) == 1 else 1e6) * floor or floor <= 1e-300:
            return floor, estimates
        floor = max(value * 1e-12 if value > 0 else floor**3, 1e-300)


def floor_of(mixture: Mixture, region: Region) -> tuple[float, Vector]:
    """Find an absolute tolerance far below the probability, and the probability to that tolerance."""
    region, outside = split_complement(region)
    return _settled(mixture, ClosedForms(mixture, region), region, outside)


def probability(mixture: Mixture, region: Region, *, warn: bool) -> tuple[float, float]:
    """Return the mass of a region, and its standard error: 0 unless quasi-Monte Carlo was used."""
    _, estimates = floor_of(mixture, region)
    value, error = float(np.clip(estimates.mean(), 0, 1)), float(_standard_error(estimates[None])[0])
    if warn:
        _warn("probability", error, value)
    return value, error


def _batch_masses(component: Component, lower: Matrix, upper: Matrix, floor: float) -> Vector:
    """Return one component's mass in each box, rotating its series once for all of them."""
    dim, reach = component.dim, float(reach_of(component.order, component.dim, floor))
    length = np.hypot.reduce(component.scale, axis=1)
    with np.errstate(over="ignore"):
        below, above = (((ends - component.mean) / length).T for ends in (lower, upper))
    meets = ((below < reach) & (above > -reach)).all(axis=0)
    below, above = np.where(below > -reach, below, -np.inf), np.where(above < reach, above, np.inf)
    constrained = np.isfinite(below) | np.isfinite(above)
    patterns = np.where(meets, 2 ** np.arange(dim) @ constrained, -1)
    result = (patterns == 0).astype(float)
    for pattern in np.unique(patterns[patterns > 0]):
        boxes = np.flatnonzero(patterns == pattern)
        axes = np.flatnonzero(constrained[:, boxes[0]])
        triangle, rotation = triangulate(component.scale[axes] / length[axes, None])
        integrand = Integrand(np.zeros(len(axes)), component.order, [component.along(rotation, len(axes))])
        batch = BoxBatch(triangle, below[axes], above[axes], reach)
        for block in row_blocks(len(boxes), 100 ** (len(axes) - 1), 1 << 16):
            n = len(chosen := boxes[block])
            result[chosen] = integrand.nested(batch.take(chosen), np.empty((0, n)), False, np.full(n, floor))[
                0
            ]
    return result


def box_masses(mixture: Mixture, lower: Matrix, upper: Matrix) -> Vector:
    """Return the mass of each box, given one a row."""
    result, pending = np.zeros(len(lower)), np.ones(len(lower), dtype=bool)
    if len(mixture) <= {2: len(lower) * _COMPONENTS_A_BOX, 3: 1}.get(mixture.dim, 0):
        # A thin box needs an anchor of its own to keep its digits, and a far one a floor of its own.
        widest = mixture.gathered(lambda parts: np.hypot.reduce(parts.scale, axis=2)).max(axis=0)
        rows = np.flatnonzero((upper > lower + 1e-3 * widest).all(axis=1))
        for floor in (_FIRST_FLOOR, 1e-24):
            if len(rows) < 2:
                break
            result[rows] = sum(
                weight * _batch_masses(component, lower[rows], upper[rows], floor / weight)
                for weight, component in mixture
                if weight > floor
            )
            pending[rows] = result[rows] < 1e10 * floor
            rows = rows[pending[rows]]
    for row in np.flatnonzero(pending):
        result[row] = probability(mixture, Box(lower[row], upper[row]), warn=True)[0]
    return np.minimum(result, 1.0)


def _add_fluxes(
    total: _Total, matrix: Matrix, order: int, series: Matrix, domain: FlatDomain, floor: float
) -> None:
    """Add the gradient of a polytope's mass, as the sum of each face's inward normal times the density on it."""
    normals, bounds = faces_of(domain)
    bounds, rank = bounds + normals @ domain.anchor, np.arange(len(bounds))
    for face, (normal, bound) in enumerate(zip(normals, bounds, strict=True)):
        rotation = triangulate(normal[None])[1]
        turned = normals @ rotation
        room, crossing = bounds - turned[:, 0] * bound, np.abs(turned[:, 1:]).max(axis=1) > 1e-13
        # A parallel face may hide this one; of two that coincide, the first counts.
        hidden = np.where((turned[:, 0] > 0) & (rank < face), room < 1e-13, room < -1e-13) & (rank != face)
        log_density, law = Component(np.zeros(len(normal)), rotation.T, order, series).given(
            [0], bounds[[face]]
        )
        if hidden[~crossing].any() or (density := float(np.exp(log_density))) <= floor:
            continue
        rest = Polytope(turned[crossing, 1:], room[crossing])
        on_face = domain_of(law, rest, float(reach_of(order, law.dim, floor / density)))
        total.add_mass(-density * matrix @ normal[:, None], law, on_face, False, floor / density)


def gradient(mixture: Mixture, region: Region, *, warn: bool) -> tuple[Vector, Vector]:
    """Return the derivative of the mass with respect to a shift of the density, and its standard error.

    Along a whitened axis, ``-d(phi P^2) = phi P E`` with ``E = z P - 2 dP``, and ``4 P E`` is a difference
    of two squares, so the machinery for masses serves.
    """
    region, asked = split_complement(region)
    closed = ClosedForms(mixture, region)
    floor, estimates = _settled(mixture, closed, region, outside := asked)
    # The derivative is taken on the side with less mass, where the two squares cancel least.
    if estimates.mean() > 0.5:
        floor, estimates = _settled(mixture, closed, region, outside := not asked)
    sign = 1.0 if outside == asked else -1.0
    known, rest = closed.slopes(floor / 100)
    total = _Total(-known if outside else known)
    for weight, component, domain, allowed in _domains(mixture, rest, region, floor / 100):
        if isinstance(domain, bool):
            continue
        k, order = len(domain.anchor), component.order
        series = component.along(domain.rotation, k)
        to_user = weight * component.inverse.T @ domain.rotation[:, :k]
        if isinstance(domain, RoundDomain) and not domain.suits_quadrature:
            total.add_sampled(
                to_user, Sampler(Integrand(domain.anchor, order, [series]), domain, outside).slopes
            )
            continue
        if (
            isinstance(domain, FlatDomain)
            and not domain.suits_quadrature
            and np.linalg.norm(domain.matrix, -2) < _THIN
        ):
            # Along a thin direction the derivative lives in slivers at the faces, which no sample would hit.
            _add_fluxes(total, -to_user if outside else to_user, order, series, domain, allowed)
            continue
        sums = []
        for axis, derivative in zip(np.eye(k), lowered(series, k, order), strict=True):
            score = times_linear(series, order, axis[:, None], np.zeros(1))
            padded = np.zeros_like(score)
            padded[: len(series)] = series
            score[: len(series)] -= 2 * derivative
            sums += [padded + score, padded - score]
        differences = np.kron(to_user, [0.25, -0.25])
        total.add(differences, Integrand(domain.anchor, order + 1, sums), domain, outside, allowed)
    slopes = total.estimates()
    value, error = sign * slopes.mean(axis=1), _standard_error(slopes)
    if warn:
        # A gradient that vanishes by symmetry is judged against the mass over the density's width.
        width = mixture.weights @ mixture.gathered(lambda parts: np.abs(parts.scale).max(axis=(1, 2)))
        _warn("gradient", error.max(), max(np.abs(value).max(), estimates.mean() / width))
    return value, error
