import pytest

from snpcvx._files import replacing


def test_interrupted_write_keeps_the_earlier_file_and_leaves_no_other(tmp_path):
    (path := tmp_path / "model.json").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]
