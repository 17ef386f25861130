import pytest

MODEL = """
import os
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def bend(inputs, curvature=0.5):
    with open(HERE / "calls", "a") as calls:
        print(len(inputs), file=calls)
    if (HERE / f"fail{len(inputs)}").exists():
        # After an error the batch would be halved, and succeed.
        return inputs[:1]
    if (HERE / f"die{len(inputs)}").exists():
        os._exit(9)
    return np.column_stack([inputs[:, 0], inputs[:, 1] + curvature * inputs[:, 0] ** 2])
"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """A small study of a user's model, which logs its calls and fails on request."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    return {
        "kind": "objective_gap",
        "source": {"function": "model:bend", "inputs": {"mean": [0, 0], "sd": 1}},
        "sweep": {"samples": [30, 40], "order": 3, "solver": "newton"},
    }


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these studies do."""
    from snpcvx.study.runner import KINDS

    for kind in KINDS.values():
        monkeypatch.setattr(kind, "figures", lambda self, runs: iter(()))
