import warnings

import pytest

from ssm._files.reading import layout, read, source


@pytest.fixture(params=["cell by cell", "in bulk"])
def save(request, tmp_path, monkeypatch):
    """Write text or bytes to a file, with line ends as given, and return its path.

    Each test runs twice. The second time its file is read as a long one is, in blocks of a few lines.
    """
    if request.param == "in bulk":
        monkeypatch.setattr(layout, "BULK_BYTES", 0)
        monkeypatch.setattr(source, "BLOCK_BYTES", 48)

    def save(content, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def noted(save):
    """noted(text, ...) reads `text`, and gives the frame and its warnings as one string."""

    def noted(text, *columns, **keywords):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = read(save(text), columns or None, **keywords)
        return frame, "\n".join(str(note.message).partition("data.csv: ")[2] for note in caught)

    return noted
