import pytest

from snpcvx.tables import read_samples


@pytest.fixture
def read(tmp_path):
    """Read text or bytes from a file whose name says nothing of its format."""

    def read(content, columns=None, **options):
        (tmp_path / "runs.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(tmp_path / "runs.dat", columns, **options)

    return read
