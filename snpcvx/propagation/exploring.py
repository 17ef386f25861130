"""Placing runs where none has been: at rare levels, in the tails of the outputs, and far out in the inputs."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx.propagation.aiming import Margin
from snpcvx.propagation.cheap_draws import Law, cheap_points
from snpcvx.propagation.coverage import along, switches
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_POOL = 2**13
"""Draws among which levels and extreme outputs are sought. They show probabilities down to about 1e-5."""
_NEAR_ENOUGH = 3.0
"""A tail counts as explored if the runs leave no more than this many times the wanted probability beyond them."""
_RUNS_A_LEVEL = 3
"""One run shows that a level matters. It takes a few to show how it changes the other inputs' effects."""
_LEVEL_PRIORITY, _OUTPUT_PRIORITY = 30.0, 4.0
"""How much more an unexplored probability counts at a level, or in an output's tail, than far out in an input.
Any question depends on the first, most depend on the second, and the third is a check."""
_DIRECTIONS = 256
"""Random directions tried once every input's own is explored."""
_SIDESTEP = 0.3
"""The deviation of an outpost's other coordinates. At exactly their medians, many models give one special value."""
_CORNER = 0.7, 0.9
"""Each input of a scout goes between these shares of the way that its own outpost does, so that none is extreme."""
_CANDIDATES = 16
"""The likeliest of so many draws at the wanted depth of an output's tail is run."""

Need = tuple[float, Vector]
"""The urgency of a run, and its standard normals."""


def outpost(done: Matrix, depth: float, generator: np.random.Generator) -> Need | None:
    """Return a point with probability `depth` beyond it, in the direction that the normals in `done` reach least.

    A model's switches mostly act on one input, so the axes come first, and random directions follow.
    """
    axes = np.eye(done.shape[1])
    others = generator.standard_normal((_DIRECTIONS, len(axes)))
    for directions in (np.vstack([axes, -axes]), others / np.linalg.norm(others, axis=1, keepdims=True)):
        beyond = special.ndtr(-(done @ directions.T).max(axis=0))
        if beyond.max() > _NEAR_ENOUGH * depth:
            direction, aside = directions[beyond.argmax()], _SIDESTEP * generator.standard_normal(len(axes))
            return float(beyond.max()), aside - (aside @ direction + special.ndtri(depth)) * direction
    return None


def _rare_levels(law: Law, inputs: Matrix, pool: InputPoints, weights: Vector) -> Iterator[Need]:
    assert pool.normals is not None
    for direction in switches(inputs, np.array(law.discrete)):
        levels, group = np.unique(along(pool.inputs, direction), return_inverse=True)
        runs = (along(inputs, direction) == levels[:, None]).sum(axis=1)
        urgency = (
            np.bincount(group, weights)
            * (runs < _RUNS_A_LEVEL)
            * _LEVEL_PRIORITY ** (1.0 - runs / _RUNS_A_LEVEL)
        )
        if urgency.any():
            # The pool is in Sobol order, so its first draws at a level are spread over the other inputs.
            rows = np.flatnonzero(group == urgency.argmax())
            yield float(urgency.max()), pool.normals[rows[runs[urgency.argmax()] % len(rows)]]


def _extreme_output(
    outputs: Matrix, predicted: Matrix, normals: Matrix, weights: Vector, depth: float
) -> Need | None:
    outputs, predicted = np.hstack([outputs, -outputs]), np.hstack([predicted, -predicted])
    beyond = weights @ (predicted > outputs.max(axis=0))
    if beyond.max() <= _NEAR_ENOUGH * depth:
        return None
    descending = np.argsort(-predicted[:, beyond.argmax()])
    deep_enough = np.searchsorted(np.cumsum(weights[descending]), depth) + 1
    rows = descending[max(deep_enough - _CANDIDATES, 0) : deep_enough]
    return _OUTPUT_PRIORITY * float(beyond.max()), normals[rows[weights[rows].argmax()]]


def probes(
    surrogate: Surrogate, law: Law, done: InputPoints, size: int, depth: float, generator: np.random.Generator
) -> Matrix:
    """Return the normals of up to `size` runs, most urgent first, that leave about `depth` of each tail unexplored."""
    pool, weights = cheap_points(law, _POOL // (4 if law.slow else 1), generator)
    assert pool.normals is not None and done.normals is not None
    inputs, normals, outputs = done.inputs, done.normals, surrogate.outputs
    predicted = surrogate.forecast(pool).outputs
    for _ in range(size):
        needs = [
            *(need for need in _rare_levels(law, inputs, pool, weights) if need[0] > depth),
            _extreme_output(outputs, predicted, pool.normals, weights, depth),
            outpost(normals, depth, generator),
        ]
        if not (need := max(filter(None, needs), key=lambda need: need[0], default=None)):
            break
        point = InputPoints(law.from_normal(need[1][None]), need[1][None])
        inputs, normals = np.vstack([inputs, point.inputs]), np.vstack([normals, need[1]])
        outputs = np.vstack([outputs, surrogate.forecast(point).outputs])
    return normals[len(done.normals) :]


def branch_probes(
    law: Law, done: InputPoints, size: int, depth: float, generator: np.random.Generator
) -> Matrix:
    """Return the normals of up to `size` runs that would meet a branch of an event with probability `depth`."""
    assert done.normals is not None
    inputs, normals = done.inputs, done.normals
    pool, weights = cheap_points(law, _POOL if any(law.discrete) else 1, generator)
    for _ in range(size):
        levels = (need for need in _rare_levels(law, inputs, pool, weights) if need[0] > depth)
        need = max(levels, key=lambda need: need[0], default=None)
        if not (need := need or outpost(normals, depth, generator)):
            break
        inputs, normals = np.vstack([inputs, law.from_normal(need[1][None])]), np.vstack([normals, need[1]])
    return normals[len(done.normals) :]


def scouts(margin: Margin, rank: int, depth: float, generator: np.random.Generator) -> Matrix:
    """Return corners of a cube in the normals that seem to lie outside an event, with opposite ones side by side.

    With many inputs, a point at the wanted `depth` looks down only its own direction. A corner is beyond a flat
    branch at that depth, whichever way it faces, about one time in nine.
    """
    signs = (generator.choice([-1.0, 1.0], (_DIRECTIONS, 1, rank)) * np.array([[1.0], [-1.0]])).reshape(
        -1, rank
    )
    # Their sizes differ a little, so that none is run twice and no input is always at one value.
    corners = -special.ndtri(depth) * generator.uniform(*_CORNER, signs.shape) * signs
    return corners[margin(corners) < 0]
