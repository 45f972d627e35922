import pytest

from qenv import read_trace


@pytest.fixture
def read(tmp_path):
    """Read a log from the text or bytes of a file."""

    def read(content, model="polling-even", **options):
        path = tmp_path / "jobs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, model, **options)

    return read
