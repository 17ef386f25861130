"""A model's inputs, and the coordinates in which a surrogate may see them."""

from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class InputPoints:
    """Inputs of a model, with the standard normals that they came from, if those are known."""

    inputs: Matrix
    normals: Matrix | None = None

    def __getitem__(self, rows: slice | np.ndarray) -> "InputPoints":
        return InputPoints(self.inputs[rows], None if self.normals is None else self.normals[rows])


@dataclass(frozen=True, eq=False)
class View:
    """The inputs that vary, in deviations from their mean; or, with no columns given, the standard normals."""

    columns: np.ndarray | None = None
    mean: Vector | float = 0.0
    spread: Vector | float = 1.0

    def __call__(self, points: InputPoints) -> Matrix:
        if self.columns is None:
            assert points.normals is not None
            return points.normals
        return (points.inputs[:, self.columns] - self.mean) / self.spread


def views_of(points: InputPoints) -> list[View]:
    """A model may be smoother in its own inputs than in the normals, as it is for uniform ones."""
    varying = np.flatnonzero(np.ptp(points.inputs, axis=0))
    own = View(varying, points.inputs[:, varying].mean(axis=0), points.inputs[:, varying].std(axis=0))
    if points.normals is None:
        return [own]
    affine = np.column_stack([np.ones(len(points.normals)), points.normals])
    misfit = own(points) - affine @ np.linalg.lstsq(affine, own(points))[0]
    return [View(), own] if varying.size and np.abs(misfit).max() > 1e-4 else [View()]
