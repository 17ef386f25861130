"""Drawing a model's inputs from their distribution."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector, frozen
from snpcvx._errors import InputError, check_choice
from snpcvx._sobol import sobol
from snpcvx.simulation.inputs import InputLaw, as_inputs

UNWEIGHTED = ("random", "sobol", "lhs")
SAMPLERS = (*UNWEIGHTED, "importance")

# The share of an importance sample that comes from the inputs themselves. No weight exceeds its inverse.
_DEFENSIVE = 0.3
# More Sobol points than this take longer to make than to scramble, so keeping them would only hold memory.
_KEPT_POINTS = 2**14


def sobol_normals(rank: int, n: int, generator: np.random.Generator) -> Matrix:
    """Return the first `n` points of a scrambled Sobol sequence, as ``(n, rank)`` standard normals."""
    return special.ndtri(sobol(rank, n, int(generator.integers(2**63))))


@lru_cache(maxsize=8)
def _sobol_digits(rank: int, n: int) -> np.ndarray:
    return frozen((sobol(rank, n, 0).T * 2.0**52).astype(np.int64, order="C"))


def shifted_sobol_normals(rank: int, n: int, generator: np.random.Generator) -> Matrix:
    """As `sobol_normals`, for those who ask again and again: one kept scrambling, with its digits flipped at random.

    Each point is still uniform and the set as even, for a tenth of the time that a new scrambling takes.
    """
    if n > _KEPT_POINTS:
        return sobol_normals(rank, n, generator)
    digits = _sobol_digits(rank, 1 << (n - 1).bit_length())[:, :n] ^ generator.integers(2**52, size=(rank, 1))
    return special.ndtri((digits + 0.5) * 0.5**52).T


def _latin_normals(rank: int, n: int, generator: np.random.Generator) -> Matrix:
    strata = generator.permuted(np.tile(np.arange(n), (rank, 1)), axis=1).T
    return special.ndtri(np.clip((strata + generator.random((n, rank))) / n, 0.5**53, 1 - 0.5**53))


def _edges(n: int) -> list[int]:
    """Return the edges of blocks that cover `n` rows, and stay the same for a larger `n`.

    Rounding may depend on which rows are mapped together, and stored runs are looked up by their exact input.
    """
    edges = [0, 128]
    while edges[-1] < n:
        edges.append(edges[-1] + min(edges[-1], 8192))
    return edges


def _in_blocks(function: Callable[[Matrix], Matrix], normals: Matrix, n: int) -> Matrix:
    return np.vstack([function(block) for block in np.split(normals, _edges(n)[1:-1])])[:n]


def widening(rank: int, variance_ratio: float) -> float:
    """Return the deviation of the normal proposal whose importance weights have this mean square."""
    each = variance_ratio ** (2 / rank)
    return float(np.sqrt(each + np.sqrt(each * each - each)))


def _log_density_ratio(normals: Matrix, width: float) -> Vector:
    return np.square(normals).sum(axis=1) * (1 - width**-2) / 2 - normals.shape[1] * np.log(width)


def density_ratio(normals: Matrix, width: float) -> Vector:
    """Return the density of a normal law of deviation `width` over the standard one."""
    return np.exp(_log_density_ratio(normals, width))


def _widened(law: InputLaw, normals: Matrix) -> Matrix:
    """Return inputs from wider normals, and as a last column the log of their density over the inputs'."""
    # The weights' variance grows exponentially with the rank, unless the widening shrinks like this.
    width = 1 + 1.5 / np.sqrt(max(law.rank, 1))
    u = normals[:, 1:] * np.where(special.ndtr(normals[:, :1]) < _DEFENSIVE, 1.0, width)
    return np.column_stack([law.from_normal(u), _log_density_ratio(u, width)])


def _proposed(law: InputLaw, proposal: InputLaw, normals: Matrix) -> Matrix:
    """As `_widened`, for the user's proposal."""
    own = special.ndtr(normals[:, 0]) < _DEFENSIVE
    points = np.empty((len(normals), law.dim))
    points[own], points[~own] = law.from_normal(normals[own, 1:]), proposal.from_normal(normals[~own, 1:])
    with np.errstate(invalid="ignore"):
        excess = proposal.logpdf(points) - law.logpdf(points)
    # Both densities are infinite, or both 0, only where a draw was rounded onto the edge of its support.
    return np.column_stack([points, np.where(np.isnan(excess), 0.0, excess)])


def _importance(law: InputLaw, n: int, generator: np.random.Generator, given: Any) -> tuple[Matrix, Vector]:
    normals = generator.standard_normal((_edges(n)[-1], law.rank + 1))
    if given is None:
        drawn = _in_blocks(lambda block: _widened(law, block), normals, n)
    else:
        proposal = as_inputs(given, "proposal")
        if (proposal.rank, proposal.discrete) != (law.rank, law.discrete):
            raise InputError(
                f"proposal must match inputs, which has {law.dim} columns, {law.rank} directions that vary and "
                f"{sum(law.discrete)} discrete columns; it has {proposal.dim}, {proposal.rank} and "
                f"{sum(proposal.discrete)}. Give the same kinds of column in the same order."
            )
        drawn = _in_blocks(lambda block: _proposed(law, proposal, block), normals, n)
    ratios = np.exp(-np.logaddexp(np.log(_DEFENSIVE), np.log1p(-_DEFENSIVE) + drawn[:, -1]))
    if not ratios.any():
        raise InputError("No draw of the proposal is a possible input. Move the proposal closer to inputs.")
    return drawn[:, :-1].copy(), ratios


def draw(
    law: InputLaw, n: int, sampler: str, generator: np.random.Generator, proposal: Any = None
) -> tuple[Matrix, Vector]:
    """Return ``(n, dim)`` points, and at each the inputs' density over the one that it was drawn from."""
    check_choice("sampler", sampler, SAMPLERS)
    if sampler == "importance":
        return _importance(law, n, generator, proposal)
    if proposal is not None:
        raise InputError(f"The sampler {sampler!r} takes no proposal. Pass sampler='importance'.")
    if sampler == "lhs":
        return law.from_normal(_latin_normals(law.rank, n, generator)), np.ones(n)
    rows = _edges(n)[-1]
    if sampler == "sobol":
        normals = sobol_normals(law.rank, rows, generator)
    else:
        normals = generator.standard_normal((rows, law.rank))
    return _in_blocks(law.from_normal, normals, n), np.ones(n)
