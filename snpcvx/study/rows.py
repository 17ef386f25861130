"""The rows of a study's cells as flat tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from snpcvx.study.cells import Cell, Row


def runs_table(cells: Sequence[Cell], results: Sequence[list[Row]]) -> pd.DataFrame:
    """Return one line a row, with its cell's coordinates in front, and its `history`, `message` and `error` last."""
    runs = pd.DataFrame(
        [
            cell | row | {"message": row.get("message") or row.get("error")}
            for cell, rows in zip(cells, results, strict=True)
            for row in rows
        ]
    )
    for column in ("history", "message", "error"):
        runs[column] = runs.pop(column) if column in runs else None
    return runs


def without_histories(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.drop(columns="history")


def steps_table(runs: pd.DataFrame, axes: Sequence[str]) -> pd.DataFrame:
    """Return one line for each step in the rows' histories, with their values on `axes` and their branch."""
    return pd.DataFrame(_steps(runs, [column for column in runs if column in (*axes, "branch")]))


def _steps(runs: pd.DataFrame, columns: list[str]) -> Iterator[dict[str, Any]]:
    for place, history in zip(runs[columns].to_dict("records"), runs["history"], strict=True):
        for stage, steps in history.items() if isinstance(history, Mapping) else ():
            for step in zip(*steps.values(), strict=True):
                yield place | {"stage": stage} | dict(zip(steps, step, strict=True))
