"""Checking a block of lines at once for anything that is not an ordinary row."""

import re

import numpy as np

from ssm._files.reading.rows import Plan

_FEED, _QUOTE, _SPACE, _TAB = b'\n" \t'
_ONE = np.uint64(1)


class Screen:
    """Tells whether a block holds nothing but rows that the `Sieve` would pass as they are."""

    def __init__(self, plan: Plan, header: str) -> None:
        self._width, self._delimiter, self._header = plan.width, ord(plan.delimiter), header.encode() + b"\n"
        blank = plan.delimiter.encode() + b' \t"'
        self._is_odd = np.isin(np.arange(256), list(blank + b"\n#`"))
        self._odd_line = re.compile(rb"\n[%s]*+(?:[\n`]|#[%s\n])" % (re.escape(blank), re.escape(blank)))

    def ordinary_lines(self, block: bytes) -> int:
        """The number of lines in `block` if all are ordinary, and otherwise zero."""
        characters = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(characters == _FEED)
        starts = np.concatenate([[0], ends[:-1] + 1])
        firsts = characters[starts]
        odd = starts[self._is_odd[firsts]]
        if len(odd) and self._has_an_odd_line(block, characters, odd):
            return 0
        like_header = starts[firsts == self._header[0]]
        if len(like_header) and self._has_the_header(block, characters, like_header):
            return 0
        if self._delimiter == _SPACE:
            is_gap = (characters == _SPACE) | (characters == _TAB) | (characters == _FEED)
            is_even = b'"' not in block and _has_in_each_line(_bits(is_gap[1:] > is_gap[:-1]), ends, self._width)
        else:
            is_even = self._has_its_delimiters(block, characters, ends)
        return len(ends) if is_even else 0

    def _has_an_odd_line(self, block: bytes, characters: np.ndarray, starts: np.ndarray) -> bool:
        """Whether a line is blank, a row of bare delimiters or a comment. Most that start with a quote are not."""
        is_quoted = (characters[starts] == _QUOTE).all() and not self._is_odd[characters[starts + 1]].any()
        return not is_quoted and self._odd_line.search(b"\n" + block) is not None

    def _has_the_header(self, block: bytes, characters: np.ndarray, starts: np.ndarray) -> bool:
        seconds = characters.take(starts + 1, mode="clip")
        return self._header[1:2] in seconds.tobytes() and b"\n" + self._header in b"\n" + block

    def _has_its_delimiters(self, block: bytes, characters: np.ndarray, ends: np.ndarray) -> bool:
        delimiters = _bits(characters == self._delimiter)
        if b'"' in block:
            quotes, feeds = _bits(characters == _QUOTE), _bits(characters == _FEED)
            inside = _odd_so_far(quotes)
            before = delimiters | feeds | quotes
            after = (before << _ONE) | np.concatenate([[_ONE], before[:-1] >> np.uint64(63)])
            # A quote opens a cell only at its start, and a cell that spans lines is left to the `Sieve`.
            if (inside & feeds).any() or (inside & quotes & ~after).any():
                return False
            delimiters &= ~inside
        return _has_in_each_line(delimiters, ends, self._width - 1)


def _bits(mask: np.ndarray) -> np.ndarray:
    """`mask` with 64 places to a word, so that each operation below looks at 64 characters."""
    words = np.zeros(len(mask) // 64 + 1, "<u8")
    packed = np.packbits(mask, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _odd_so_far(words: np.ndarray) -> np.ndarray:
    """For each bit, whether an odd number are set up to it and with it."""
    odd = words.copy()
    for shift in 1, 2, 4, 8, 16, 32:
        odd ^= odd << np.uint64(shift)
    carried = np.bitwise_xor.accumulate(odd >> np.uint64(63))[:-1].astype(bool)
    odd[1:] = np.where(carried, ~odd[1:], odd[1:])
    return odd


def _has_in_each_line(words: np.ndarray, ends: np.ndarray, count: int) -> bool:
    """Whether `count` bits are set in each of the lines that stop at `ends`."""
    word, bit = ends >> 6, (ends & 63).astype(np.uint64)
    so_far = np.bitwise_count(words).cumsum(dtype=np.int64)[word] - np.bitwise_count(words[word] >> bit)
    return bool((so_far == count * np.arange(1, len(ends) + 1)).all())
