import numpy as np
import pytest
from scipy import stats

from snpcvx.propagation.assisting import _Symmetry


def test_symmetry_is_scipys_transformation_and_undoes_itself():
    z = np.random.default_rng(0).normal(size=400)
    outputs = np.column_stack([5 + np.exp(0.3 * z), -1e6 * np.exp(0.2 * z), np.full(400, 7.0)])
    symmetry = _Symmetry.of(outputs, np.full(400, 1 / 400))
    for j in range(2):
        standard = stats.zscore(outputs[:, j])
        assert symmetry.powers[j] == pytest.approx(stats.yeojohnson_normmax(standard), abs=0.051)
        assert symmetry(outputs)[:, j] == pytest.approx(stats.yeojohnson(standard, symmetry.powers[j]))
    assert symmetry.undo(symmetry(outputs)) == pytest.approx(outputs)
