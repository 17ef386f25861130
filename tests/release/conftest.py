"""What release 0.1.0 promised, used as a program written against it would use it.

A failure here means that such a program breaks: mend the package, not the test. Later releases may add names,
keywords, fields and columns, and may change fitted numbers, intervals, messages and warnings. So these tests use
public names alone, and assert only what any correct release must keep.
"""

import numpy as np
import pandas as pd
import pytest

import snpcvx as snp


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def samples():
    """Skewed samples in columns a and b."""
    return pd.DataFrame(np.random.default_rng(0).gamma(3, size=(60, 2)), columns=["a", "b"])


@pytest.fixture
def gaussian():
    """Independent a ~ N(1, 2^2) and b ~ N(-1, 1)."""
    return snp.Density.from_coefficients([[2, 0]], [0.0], [1, -1], [[2, 0], [0, 1]], ["a", "b"])


@pytest.fixture
def standard():
    """The standard Gaussian in two dimensions, without names."""
    return snp.Density.from_coefficients([[2, 0]], [0.0])
