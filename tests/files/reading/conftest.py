import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, with line ends as given, and return its path."""

    def save(content, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
