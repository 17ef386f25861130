"""`read_samples` keeps its options and its formats."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")

COLUMNS = {"a": [1.5, -2.0, 4.25], "b": [0.5, 8.0, 3.0]}


def write_hdf5(table, path):
    with h5py.File(path, "w") as file:
        file.update(table.to_dict("list"))


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "json": lambda table, path: table.to_json(path, orient="records"),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "npy": lambda table, path: np.save(path, np.rec.fromarrays(table.to_numpy().T, names="a,b")),
    "npz": lambda table, path: np.savez(path, **table.to_dict("list")),
    "mat": lambda table, path: savemat(path, table.to_dict("list")),
    "h5": write_hdf5,
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_format_is_read(suffix):
    WRITERS[suffix](pd.DataFrame(COLUMNS), f"samples.{suffix}")
    assert snp.read_samples(f"samples.{suffix}").to_dict("list") == COLUMNS


def test_options_for_text():
    Path("runs.txt").write_text("č;b;c\n1,5;2;7\n;3;9\n2,5;5;4\n", encoding="cp1250")
    table = snp.read_samples(
        path="runs.txt", columns=["b", "č"], drop_missing=True, decimal=",", encoding="cp1250"
    )
    assert list(table.to_dict("list").items()) == [("b", [2, 5]), ("č", [1.5, 2.5])]
    assert (table.dtypes == np.float64).all()


def test_variable_picks_an_array():
    np.savez("runs.npz", first=np.eye(3), second=pd.DataFrame(COLUMNS).to_numpy())
    assert snp.read_samples("runs.npz", variable="second").to_dict("list") == {
        "x0": COLUMNS["a"],
        "x1": COLUMNS["b"],
    }
