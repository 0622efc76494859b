"""From a path to blocks of text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from ssm._core.errors import InputError

MAX_BYTES = 200_000_000  # of what must be held whole: a workbook or a pipe
_LONGEST_LINE = 20_000_000
BLOCK_BYTES = 2**18

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document; save the table as CSV",
}
_CONTROL = re.compile(b"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BINARY = "the file holds binary data; save it as CSV or .xlsx, or pass the right --encoding"


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_BYTES / 1e6:g} MB; save the table as a CSV file")


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file, in a form that can be read more than once."""
    try:
        path = path.expanduser()
        if path.is_dir():
            raise IsADirectoryError
        file = path.open("rb")
    except IsADirectoryError:
        raise InputError("this is a folder; name a file in it") from None
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot open the file: {getattr(error, 'strerror', None) or error}") from None
    try:
        with file:
            source = file if path.is_file() else io.BytesIO(whole(file, "the stream"))
            start = source.read(8)
            for magic, what in _FORMATS.items():
                if start.startswith(magic):
                    raise InputError(f"the file is {what}")
            source.seek(0)
            yield source
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}") from None


def whole(file: BinaryIO, what: str) -> bytes:
    data = file.read(MAX_BYTES + 1)
    check_size(len(data), what)
    return data


def is_workbook(file: BinaryIO) -> bool:
    start = file.read(4)
    file.seek(0)
    return start == b"PK\x03\x04"


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class Text:
    """A text file, as blocks of whole lines in UTF-8 that each end in a line feed."""

    def __init__(self, file: BinaryIO, encoding: str | None) -> None:
        self._file = file
        self.size = file.seek(0, io.SEEK_END)
        self.guessed = False  # whether some of it was not UTF-8, and was taken for cp1252
        self._encoding = encoding or _evident_encoding(self._read(0, 4096))
        try:
            b"0000".decode(self._encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(f"unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
        first = next(self.blocks(), b"")
        if _CONTROL.search(first, 0, 65536):
            raise InputError(_BINARY)
        if re.match(rb"\s*(<[!?]|<html|<table|\{|\[\s*[\[{])", first, re.IGNORECASE):
            raise InputError("the file holds HTML, XML or JSON, not a table; save it as CSV")

    def _read(self, start: int, size: int) -> bytes:
        """Several passes may be under way, so each keeps its own place."""
        self._file.seek(start)
        return self._file.read(min(size, self.size - start))

    def _chunks(self) -> Iterator[bytes]:
        """The file's bytes, cut after a line feed if one is near."""
        start = 0
        while start < self.size and (chunk := self._read(start, BLOCK_BYTES)):
            end = chunk.rfind(b"\n") + 1
            if not end:
                chunk += self._file.readline(min(BLOCK_BYTES, self.size - start - len(chunk)))
            elif end < len(chunk):
                chunk = chunk[:end]
            start += len(chunk)
            yield chunk

    def _decoded(self, encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        is_utf8 = codecs.lookup(encoding).name == "utf-8"
        done, chunk = 0, b""
        try:
            for chunk in self._chunks():
                is_same = is_utf8 and chunk.isascii() and not decoder.getstate()[0]
                yield chunk if is_same else decoder.decode(chunk).encode(errors="replace")
                done += 1
            decoder.decode(b"", final=True)
        except ValueError as error:
            line = sum(earlier.count(b"\n") for earlier in islice(self._chunks(), done))
            line += chunk.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not {encoding} text; pass the right --encoding") from None

    def _as_utf8(self, block: bytes) -> bytes:
        if self._encoding is None and not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:  # Code pages agree on digits and separators, so only names can be garbled.
                self.guessed = True
                return block.decode("cp1252", errors="replace").encode()
        return block

    def blocks(self) -> Iterator[bytes]:
        rest, is_first = b"", True
        for chunk in self._decoded(self._encoding) if self._encoding else self._chunks():
            if b"\0" in chunk:
                raise InputError(_BINARY)
            text = rest + chunk
            while is_first and text.startswith(codecs.BOM_UTF8):
                text = text.removeprefix(codecs.BOM_UTF8)
            is_first = is_first and not text
            end = text.rfind(b"\n") + 1 or text.rstrip(b"\r").rfind(b"\r") + 1
            rest = text[end:]
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"a line is over {_LONGEST_LINE / 1e6:g} MB long; save the table with a line a row")
            if end:
                yield _with_line_feeds(self._as_utf8(text[:end]))
        if rest := rest.rstrip(b"\x1a"):
            yield _with_line_feeds(self._as_utf8(rest + b"\n"))

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            yield from lines_of(block)


def lines_of(block: bytes) -> list[str]:
    return block.decode().split("\n")[:-1]


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    short = block.replace(b"\r\n", b"\n")
    # CR CR LF is what Python's csv writer leaves in a Windows text file.
    return short.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in short else short
