"""The data sets that come with the library. Their sources and terms are in the README beside the files."""

from pathlib import Path

from ssm._core.checks import choice
from ssm._core.types import DataFrame

__all__ = ["load", "names", "path"]

_HERE = Path(__file__).parent
_FOLDER = _HERE / "_data" if (_HERE / "_data").is_dir() else _HERE.parent / "data"  # A wheel, or a checkout.


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(file.stem for file in _FOLDER.glob("*.csv"))


def path(name: str) -> Path:
    """Where a data set's CSV file is."""
    return _FOLDER / f"{choice('name', name, names())}.csv"


def load(name: str) -> DataFrame:
    """A data set as a DataFrame, indexed by time."""
    from ssm._files.reading import read

    return read(path(name))
