"""Nested values, links, chains and netCDF's marks: each is read or named, and only what is chosen is loaded."""

import io
import struct
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from snpcvx import read_samples
from snpcvx._errors import InputError, SnpWarning

h5py = pytest.importorskip("h5py")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

VALUES = np.random.default_rng(5).normal(size=(24, 4))
A, B, C, D = VALUES.T


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def hdf5(items, attributes=None, axes=None):
    with h5py.File(file := io.BytesIO(), "w") as root:
        for name, item in items.items():
            root[name] = root[item] if isinstance(item, str) else item
        for name, marks in (attributes or {}).items():
            root[name].attrs.update(marks)
        for name, scales in (axes or {}).items():
            for axis, scale in zip(root[name].dims, scales, strict=True):
                root[scale].make_scale()
                axis.attach_scale(root[scale])
    return file.getvalue()


def parquet(columns, **options):
    return saved(lambda file: pq.write_table(pa.table(columns), file, **options))


RECORDS = VALUES.copy().view([("m", "f8"), ("v", "f8", (2,)), ("hit", [("x", "f8")])]).ravel()
NESTED = {
    "npy": lambda: saved(np.save, RECORDS),
    "npz": lambda: saved(np.savez, runs=RECORDS),
    "hdf5": lambda: hdf5({"runs": RECORDS}),
    "parquet": lambda: parquet({"m": A, "v": VALUES[:, 1:3].tolist(), "hit": [{"x": x} for x in D]}),
}


@pytest.mark.parametrize("way", NESTED)
def test_nested_values_are_columns(read, way):
    table = read(NESTED[way]())
    assert list(table) == ["m", "v[0]", "v[1]", "hit.x"]
    assert np.array_equal(table, VALUES)
    assert np.array_equal(read(NESTED[way](), ["HIT.x", "v[1]"]), VALUES[:, [3, 2]])
    with pytest.raises(InputError, match=r"v\[0\]"):
        read(NESTED[way](), "v")


def test_vector_fields_of_an_array_of_structs_are_columns(read):
    assert np.array_equal(read(saved(savemat, {"out": RECORDS})), VALUES)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (lambda: saved(np.savez, a=A, ok=B > 0, z=B * 1j), r"'ok' \(true or false\), 'z' \(complex"),
        (lambda: saved(np.savez, a=A, cube=np.ones((2, 3, 4))), r"'cube' \(2 by 3 by 4\)"),
        (lambda: saved(savemat, {"a": A, "c": B.astype(object), "ok": B > 0}), "MATLAB cell.*MATLAB logical"),
        (lambda: saved(savemat, {"s": {"a": A, "c": B.astype(object)}}), r"'s.c' \(a cell"),
        (lambda: hdf5({"a": A, "b": h5py.SoftLink("/gone")}), r"'b' \(a broken link"),
        (lambda: hdf5({"a": A, "b": h5py.SoftLink("/b")}), r"'b' \(a broken link"),
        (
            lambda: hdf5({"a": A, "b": h5py.ExternalLink("b.h5", "/"), "c": h5py.SoftLink("/b/x")}),
            "'c' .a link to",
        ),
        (lambda: hdf5({"a": A, "_b": h5py.SoftLink("/a")}), "another name for 'a'"),
        (
            lambda: hdf5({"a": A, "t": np.ones((6, 1), "u4")}, {"t": {"MATLAB_class": "table"}}),
            "MATLAB table",
        ),
        (lambda: hdf5({"a": A, "s/data": B}, {"s": {"MATLAB_sparse": 24}}), "sparse"),
        (lambda: hdf5({"a": A, "time": B}, axes={"a": ["time"]}), r"'time' \(the labels of an axis"),
        (
            lambda: parquet({"a": A, "log": ["x" * 99] * 24, "path": [[0.5] * 99] * 24}),
            "'log' .text., 'path'",
        ),
    ],
)
def test_what_is_not_read_is_named(read, content, named):
    with pytest.warns(SnpWarning, match=named):
        assert read(content()).to_dict("list") == {"a": A.tolist()}
    assert len(read(content(), "a")) == 24


@pytest.mark.parametrize("link", ["early/b", h5py.SoftLink("/early/b"), h5py.SoftLink("up/early/b")])
def test_array_is_found_under_each_of_its_names(read, link):
    content = hdf5({"early/b": B, "late/a": A, "late/up": "/", "late/b": link})
    assert np.array_equal(read(content, variable="late"), VALUES[:, :2])
    assert np.array_equal(read(content, ["a", "b"]), VALUES[:, :2])
    assert np.array_equal(read(content, ["late.a", "late.b"]), VALUES[:, :2])


def matlab_object(name, kind, packed):
    def element(code, content):
        return struct.pack("<II", code, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    whole = element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))
    return struct.pack("<II", 15, len(zlib.compress(whole))) + zlib.compress(whole) if packed else whole


@pytest.mark.parametrize("packed", [False, True])
def test_matlab_object_is_named_and_does_not_hide_the_numbers(read, packed):
    plain = saved(savemat, {"runs": VALUES}, do_compression=packed)
    content = plain[:128] + matlab_object("results", "table", packed) + plain[128:]
    assert np.array_equal(read(content, variable="runs"), VALUES)
    with pytest.warns(SnpWarning, match=r"'results' \(MATLAB table\)"):
        assert np.array_equal(read(content), VALUES)
    with pytest.raises(InputError, match=r"'results'.*MATLAB table.*Save"):
        read(content, variable="results")


def test_matlab_variable_that_unpacks_to_too_much_is_damaged(read):
    plain = saved(savemat, {"a": A})
    packed = zlib.compress(plain[128:] + bytes(8))
    with pytest.raises(InputError, match="damaged"):
        read(plain[:128] + struct.pack("<II", 15, len(packed)) + packed)


def test_parquet_name_with_a_dot_is_a_name(read):
    content = parquet({"theta.1": A, "theta": B, "theta.2": C.astype(str)})
    assert np.array_equal(read(content, ["theta.1", "theta", "theta.2"]), VALUES[:, :3])


def test_matlab_workspace_of_functions_is_not_samples(read):
    content = saved(savemat, {"w": np.arange(99, dtype="u1") % 7})
    with pytest.raises(InputError, match="no 1-D or 2-D array"):
        read(content.replace(b"\1\0\1\0w\0\0\0", b"\1\0\0\0\0\0\0\0"))


def trace(turned=False):
    arrays = {"mu": A.reshape(2, 12), "theta": VALUES[:, 1:].reshape(2, 12, 3)}
    order = ["draw", "chain"] if turned else ["chain", "draw"]
    items, axes = {}, {}
    for group, shift in (("posterior", 0), ("warmup_posterior", 50)):
        items |= {f"{group}/{name}": np.arange(size) for name, size in (("chain", 2), ("draw", 12), ("k", 3))}
        for name, values in arrays.items():
            items[f"{group}/{name}"] = (values.swapaxes(0, 1) if turned else values) + shift
            axes[f"{group}/{name}"] = [f"{group}/{axis}" for axis in [*order, "k"][: values.ndim]]
    return hdf5(items, axes=axes)


@pytest.mark.parametrize("turned", [False, True])
def test_chains_follow_one_another_without_their_warm_up(read, turned):
    content = trace(turned)
    with pytest.warns(SnpWarning, match=r"'warmup_posterior.mu' \(warm-up draws\)"):
        table = read(content)
    assert list(table) == ["mu", "theta[0]", "theta[1]", "theta[2]"]
    assert np.array_equal(table, VALUES)
    assert np.array_equal(read(content, ["theta[2]", "mu"]), VALUES[:, [3, 0]])
    assert np.array_equal(read(content, variable="posterior/mu"), VALUES[:, :1])
    with pytest.warns(SnpWarning, match="holds warm-up draws"):
        assert np.array_equal(read(content, "mu", variable="warmup_posterior")["mu"], A + 50)


def test_matrix_of_all_the_samples_in_a_posterior_group_is_not_pooled(read):
    with pytest.warns(SnpWarning, match="columns were taken as 24 samples"):
        assert np.array_equal(read(hdf5({"posterior/samples": VALUES.T})), VALUES)


def test_parquet_field_and_column_of_one_name_are_refused(read):
    with pytest.raises(InputError, match=r"two columns called 'a\.b'"):
        read(parquet({"a": [{"b": each} for each in A], "a.b": B}))


def test_name_in_two_groups_has_to_be_settled(read):
    content = hdf5({"posterior/mu": A.reshape(2, 12), "prior/mu": B.reshape(2, 12)})
    for columns in ("mu", None):
        with pytest.raises(InputError, match=r"'posterior.mu'.*'prior.mu'.*--variable"):
            read(content, columns)
    assert np.array_equal(read(content, variable="posterior")["mu"], A)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize(
    "write", [hdf5, lambda arrays: saved(savemat, arrays), lambda x: saved(np.savez, **x)]
)
def test_matrices_named_as_columns_are_chains(read, write, turn):
    content = write({"a": turn(A.reshape(3, 8)), "b": turn(B.reshape(3, 8)), "c": C})
    with pytest.warns(SnpWarning, match="3 chains of 8 draws"):
        assert np.array_equal(read(content, ["a", "b"]), VALUES[:, :2])


NETCDF = {"_Netcdf4Dimid": 0}


@pytest.mark.parametrize(
    ("raw", "marks", "meant"),
    [
        (np.int16([2, 8, -4]), {"scale_factor": [0.25], "add_offset": 10.0}, [10.5, 12, 9]),
        (np.int16([2, -9, 8]), {"scale_factor": 0.5, "_FillValue": np.int16(-9)}, [1, 4]),
        (np.float32([2, -99.9, 8, 1e20]), {"missing_value": [-99.9, 1e20]}, [2, 8]),
        (np.int16([2, 700, 8, -1]), {"scale_factor": 0.5, "valid_range": np.int16([0, 600])}, [1, 4]),
        (np.int16([2, 700, 500]), {"scale_factor": 0.5, "valid_range": [0.0, 300.0]}, [1, 250]),
        (np.float64([2, -3, 8, 11]), {"valid_min": 0, "valid_max": 8}, [2, 8]),
        (np.int8([2, -1, -56]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [2, 200]),
        (np.array([2, -2], ">i2"), {"_Unsigned": np.bytes_("True")}, [2, 65534]),
        (np.uint8([2, 254]), {"_Unsigned": "false"}, [2, -2]),
        (np.float32([2, 9.96921e36, 8]), {}, [2, 8]),
        (np.int16([2, -32767, 8]), NETCDF, [2, 8]),
        (np.int16([2, -32767, 8]), {"scale_factor": 0.5}, [1, 4]),
        (np.int16([2, -32767]), NETCDF | {"_FillValue": np.int16(0)}, [2, -32767]),
        (np.uint16([2, 65535]), {}, [2, 65535]),
        (np.int8([2, -127]), NETCDF, [2, -127]),
    ],
)
def test_netcdf_marks_are_honoured(read, raw, marks, meant):
    content = hdf5({"t": raw}, {"t": marks})
    if len(meant) == len(raw):
        assert read(content)["t"].tolist() == meant
        return
    with pytest.raises(InputError, match=r"'t'.*missing.*sample 2"):
        read(content)
    with pytest.warns(SnpWarning, match=f"Dropped {len(raw) - len(meant)} of"):
        assert read(content, drop_missing=True)["t"].tolist() == meant


@pytest.mark.parametrize("marks", [{"scale_factor": "0.1"}, {"add_offset": [1, 2]}, {"valid_range": 5}])
def test_netcdf_mark_that_makes_no_sense_is_refused_by_name(read, marks):
    with pytest.raises(InputError, match=f"{next(iter(marks))} of 't'"):
        read(hdf5({"t": A}, {"t": marks}))


def test_netcdf_dimension_is_no_column_and_the_classic_format_is_named(read):
    bare = {"n": {"NAME": np.bytes_("This is a netCDF dimension but not a netCDF variable.  24")}}
    assert list(read(hdf5({"a": A, "n": np.zeros(24)}, bare))) == ["a"]
    with pytest.raises(InputError, match="classic"):
        read(b"CDF\1" + bytes(40))


@pytest.mark.filterwarnings("ignore:.*taken as")
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("write", [lambda x: saved(np.save, x), lambda x: hdf5({"x": x})])
def test_part_of_a_matrix_equals_those_columns_of_the_whole(read, monkeypatch, write, order, turn):
    for module in ("npy", "hdf5"):
        monkeypatch.setattr(f"snpcvx.tables.{module}.BLOCK", 170)
    content = write(np.array(turn(VALUES), order=order))
    assert np.array_equal(read(content, ["x3", "x1"]), VALUES[:, [3, 1]])


@pytest.mark.parametrize("way", ["npy", "npz", "matrix", "vectors", "parquet"])
def test_memory_follows_the_chosen_columns(tmp_path, way):
    wide = np.random.default_rng(0).normal(size=(20_000, 100))
    vectors = {f"x{i}": each for i, each in enumerate(wide.T)}
    writers = {
        "npy": lambda: saved(np.save, wide),
        "npz": lambda: saved(np.savez, **vectors),
        "matrix": lambda: hdf5({"runs": wide}),
        "vectors": lambda: hdf5(vectors),
        "parquet": lambda: parquet(vectors | {"log": ["word" * 200] * len(wide)}),
    }
    (tmp_path / "wide").write_bytes(writers[way]())
    read_samples(tmp_path / "wide", "x7")
    tracemalloc.start()
    try:
        table = read_samples(tmp_path / "wide", "x7")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(table["x7"], wide[:, 7])
    assert peak < wide.nbytes / 3


def test_parquet_keeps_numbers_in_text_and_loses_rows_of_totals(read):
    content = parquet({"run": ["a", "b", "c", "Total"], "x": ["1,5", "2,5", "4,5", "8,5"]})
    with pytest.warns(SnpWarning, match=r"'Total'"):
        assert read(content, "x")["x"].tolist() == [1.5, 2.5, 4.5]


def test_parquet_list_that_is_short_or_absent_is_missing(read):
    content = parquet({"v": [[1.5, 2.5], None, [3.5], [4.5, 7.5]], "tag": pd.Categorical(list("abab"))})
    with pytest.warns(SnpWarning, match="Dropped 2 of 4"):
        assert read(content, ["v[0]", "v[1]"], drop_missing=True).to_numpy().tolist() == [
            [1.5, 2.5],
            [4.5, 7.5],
        ]
