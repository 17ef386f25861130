"""One table, saved in every binary format."""

import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from snpcvx._errors import InputError, SnpWarning

VALUES = np.random.default_rng(0).normal(size=(6, 2)).round(12)
TABLE = pd.DataFrame(VALUES, columns=["a", "b"])
A, B = VALUES.T


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def hdf5(file, arrays, matlab=False):
    with pytest.importorskip("h5py").File(file, "w", userblock_size=512 * matlab) as root:
        for name, values in arrays.items():
            root[name] = values.T if matlab else values
            if matlab:
                root[name].attrs["MATLAB_class"] = np.bytes_("char" if values.dtype == "u2" else "double")
    if matlab:
        file.seek(0)
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def workbook(file, sheets):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
            book.sheets[name]["A1"] = "Dispersion"


def parquet(file):
    pytest.importorskip("pyarrow")
    TABLE.set_axis(range(10, 4, -1)).iloc[[0, 1, 2, 3, 4, 5]].to_parquet(file)


WAYS = {
    "npy": lambda: saved(np.save, VALUES),
    "big-endian npy": lambda: saved(np.save, np.asfortranarray(VALUES, ">f8")),
    "structured npy": lambda: saved(np.save, TABLE.to_records(index=False)),
    "npz": lambda: saved(np.savez_compressed, runs=VALUES, seed=3, note="text"),
    "npz vectors": lambda: saved(np.savez, a=A, b=B),
    "mat": lambda: saved(savemat, {"runs": VALUES, "n": 6, "note": "text"}, do_compression=True),
    "nested struct": lambda: saved(savemat, {"out": {"mc": {"a": A, "b": B}, "n": 6}}),
    "array of structs": lambda: saved(savemat, {"out": TABLE.to_records(index=False)}),
    "mat 7.3": lambda: saved(hdf5, {"out/runs": VALUES, "note": np.arange(9, dtype="u2")}, matlab=True),
    "hdf5": lambda: saved(hdf5, {"out/a": A, "out/b": B}),
    "xlsx": lambda: saved(workbook, {"notes": pd.DataFrame({"text": ["only"]}), "runs": TABLE}),
    "parquet": lambda: saved(parquet),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_format_gives_the_same_values(read, way):
    table = read(WAYS[way]())
    assert table.to_numpy().tolist() == VALUES.tolist()
    assert list(table) in (["a", "b"], ["x0", "x1"])


SEVERAL = {"first": VALUES + 1, "second": VALUES}


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.savez(file, **SEVERAL),
        lambda file: savemat(file, SEVERAL),
        lambda file: hdf5(file, SEVERAL, matlab=True),
        lambda file: workbook(file, {"first": TABLE + 1, "second": TABLE}),
    ],
)
def test_several_arrays_are_listed_and_one_can_be_chosen(read, write):
    content = saved(write)
    with pytest.raises(InputError, match=r"'first'.*'second'.*--variable"):
        read(content)
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read(content, variable="secnd")
    assert read(content, variable="Second").to_numpy().tolist() == VALUES.tolist()


def test_dots_lead_into_structs_and_vectors_are_columns(read):
    content = saved(savemat, {"out": {"mc": {"a": A, "b": B}, "grid": np.eye(3), "t": np.arange(4.0)}})
    assert read(content, variable="out.mc").equals(TABLE)
    assert read(content, ["a", "b"]).equals(TABLE)
    assert read(content, variable="out.mc.b").equals(TABLE[["b"]])


def test_samples_stored_as_columns_are_turned_aloud(read):
    with pytest.warns(SnpWarning, match="is 2 by 6, so its columns were taken as 6 samples"):
        assert read(saved(savemat, {"runs": VALUES.T})).to_numpy().tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.array([{}, 1]), "pickled"), (VALUES * 1j, "complex"), (np.ones((2, 3, 4)), "2 by 3 by 4")],
)
def test_array_that_is_no_table_is_refused(read, values, message):
    with pytest.raises(InputError, match=message):
        read(saved(np.save, values))


def test_wrong_type_code_in_a_mat_file_is_an_error_and_no_crash(read):
    content = saved(savemat, {"out": {"a": A}})
    tag = np.array([9, A.nbytes], "u4").tobytes()
    assert content.count(tag) == 1
    with pytest.raises(InputError, match="damaged"):
        read(content.replace(tag, np.array([200, A.nbytes], "u4").tobytes()))


def test_row_limit_is_checked_on_the_header_alone(read):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7 + 1, 2)}
    with pytest.raises(InputError, match="exceed the limit"):
        read(saved(np.lib.format.write_array_header_1_0, header))


@pytest.mark.parametrize(
    ("way", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("hdf5", "h5py")]
)
def test_missing_extra_gives_the_install_command(read, monkeypatch, way, module):
    content = WAYS[way]()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match="pip install"):
        read(content)


@pytest.mark.parametrize("way", WAYS)
def test_damaged_file_gives_finite_numbers_or_an_input_error(read, way):
    content = WAYS[way]()

    @settings(max_examples=5)
    @given(at=st.integers(0, len(content)), noise=st.binary(max_size=3))
    def check(at, noise):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SnpWarning)
            try:
                table = read(content[:at] + (noise and noise + content[at + len(noise) :]))
            except InputError:
                return
        assert np.isfinite(table.to_numpy()).all()

    check()
