import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import snpcvx as snp
from tests.conftest import DATA
from tests.reference import Reference, random_reference

STORED = (DATA / "model_v1.json").read_text()
WITH_SAMPLES = (DATA / "model_v2.json").read_text()


def test_saving_and_loading_is_exact(tmp_path):
    p = random_reference(0, 3, components=2, units=False).density.marginal([2, 0])
    p.save(tmp_path / "model.json")
    x = p.rvs(20, rng=0)
    assert np.array_equal(snp.load(tmp_path / "model.json").logpdf(x), p.logpdf(x))
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


def test_version_1_file_opens_whole():
    first = (0.75, [(2, 0), (1, 2)], [0.25, -0.125], np.array([1, 2]), np.array([[2, 0], [1, 0.5]]))
    reference = Reference([first, (0.25, [(1, 0)], [0.5], np.array([0, 1]), np.eye(2))])
    p, x = snp.load(DATA / "model_v1.json"), np.array([[0.5, 1.0], [3.0, 2.5]])
    assert p.names == ("x", "y")
    np.testing.assert_allclose(p.pdf(x), reference.pdf(x))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STORED[:200], "cut short"),
        (STORED[:5], "cut short"),
        (STORED.replace('"version": 1', '"version": 3'), "later format"),
        (STORED.replace('"version": 1', '"version": 2'), "inconsistent.*'samples' is missing"),
        (STORED.replace('"order": 3', '"order": 4'), "inconsistent.*order 4"),
        (STORED.replace('"order": 3', '"order": 4000'), "limit"),
        (STORED.replace('"weight": 0.75', '"weight": 0.5'), "inconsistent.*sum to 1"),
        ("x,y\n1,2\n", "not an snpcvx model"),
        ("[1]", "not an snpcvx model"),
    ],
    ids=range(9),
)
def test_bad_model_file_says_what_is_wrong(tmp_path, text, message):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(snp.InputError, match=message):
        snp.load(tmp_path / "model.json")


def test_version_2_file_opens_to_the_same_density_and_is_saved_again_as_version_1(tmp_path):
    p, x = snp.load(DATA / "model_v2.json"), [[0.5, 1.0], [3.0, 2.5]]
    assert np.array_equal(p.pdf(x), snp.load(DATA / "model_v1.json").pdf(x))
    p.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("rows", 5, "should be 10 numbers, not 8"),
        ("values", {"crc32": 1, "float64": "AAAAAAAAAAA="}, "checksum"),
        ("values", {"crc32": 1, "float64": "é"}, "checksum"),
        ("values", [1, 2], "'float64' is missing"),
        ("weights", 0.3, "sum to 1"),
        ("repeats", 2, "only 2 repeats"),
        ("in_order", "yes", "true or false"),
        ("thinning", {"total": 3}, "at least 4"),
    ],
)
def test_bad_samples_say_what_is_wrong(tmp_path, key, value, message):
    document = json.loads(WITH_SAMPLES)
    document["samples"][key] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(snp.InputError, match=f"inconsistent.*{message}"):
        snp.load(tmp_path / "model.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_model_file_saved_again_by_an_editor_opens(tmp_path, encoding):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(STORED), indent=1), encoding, newline="\r\n")
    assert np.array_equal(snp.load(tmp_path / "model.json").cov, snp.load(DATA / "model_v1.json").cov)


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=6,
)


@settings(max_examples=100)
@given(st.data())
def test_mutated_model_file_gives_a_density_or_an_input_error(tmp_path, data):
    document = parent = json.loads(data.draw(st.sampled_from([STORED, WITH_SAMPLES])))
    while True:
        key = data.draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not (isinstance(parent[key], dict | list) and parent[key]) or not data.draw(st.integers(0, 4)):
            break
        parent = parent[key]
    parent[key] = data.draw(values)
    (tmp_path / "model.json").write_text(json.dumps(document))
    with suppress(snp.InputError):
        assert not np.isnan(snp.load(tmp_path / "model.json").logpdf([0.0, 0.0]))


@settings(max_examples=200)
@given(
    st.integers(0, len(STORED)),
    st.integers(0, 8) | st.just(len(STORED)),
    st.binary(max_size=8) | st.text('0123456789.-e,[]{}" ', max_size=4).map(str.encode),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_damaged_bytes_give_a_density_or_an_input_error(tmp_path, start, length, patch, encoding):
    content = STORED.encode(encoding)
    (tmp_path / "model.json").write_bytes(content[:start] + patch + content[start + length :])
    with suppress(snp.InputError):
        assert not np.isnan(snp.load(tmp_path / "model.json").logpdf([0.0, 0.0]))
