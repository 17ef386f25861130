import os

import pytest

from snpcvx._files import replacing, write_text


def test_interrupted_write_keeps_the_earlier_file_and_leaves_no_other(tmp_path):
    (path := tmp_path / "model.json").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="Needs POSIX permissions.")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_new_content_is_on_the_disk_before_it_takes_the_name_and_mode(tmp_path, monkeypatch, mode):
    (path := tmp_path / "model.json").write_text("earlier")
    path.chmod(mode)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(path.read_text()))
    write_text(path, "later")
    assert seen == ["earlier", "later"]
    assert path.stat().st_mode & 0o777 == mode
