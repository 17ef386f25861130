"""The course of a solve."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd


class Step(NamedTuple):
    """One iterate, and the reading of `time.perf_counter` when it was reached."""

    iteration: int
    objective: float
    gradient_norm: float
    clock: float


@dataclass(frozen=True, eq=False)
class History:
    """Steps that are worked out only when they are read, so that a timed solve does not pay for them."""

    steps: Iterable[Step]
    started: float = 0.0

    @cached_property
    def _rows(self) -> list[Step]:
        return [step._replace(clock=step.clock - self.started) for step in self.steps]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._rows, columns=["iteration", "objective", "gradient_norm", "seconds"])

    def __reduce__(self) -> tuple[Any, ...]:
        # The samples that the steps are worked out from need not travel with a solution.
        return History, (self._rows,)
