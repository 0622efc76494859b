"""Which rows below the header are data: short rows, comments, notes at the foot and further tables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ssm._core.errors import InputError
from ssm._files.reading.numerals import is_missing, is_number
from ssm._files.reading.spellings import is_value
from ssm._files.reading.splitting import Row, ends
from ssm._files.reading.table import quote

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"#( |$)|```")


@dataclass(frozen=True)
class Plan:
    """What a row of data looks like."""

    width: int
    least: int  # cells, up to the last column that is in use
    delimiter: str
    names: list[str]  # the header's cells as they were written
    time: int | None  # the column that plainly holds times
    edges: list[int]  # where each column ends, in a table of fixed width
    across: bool = False  # whether the times run across the columns


@dataclass
class Sieve:
    """Takes a table's rows in order, and lets through those that are data, each as wide as the table."""

    plan: Plan
    ended: bool = False  # a further table has begun
    count: int = 0  # rows of data so far
    empty: list[int] = field(default_factory=list)  # which of them are bare delimiters
    _held: list[Row] = field(default_factory=list)  # blank lines and text, until it is seen what follows
    _last: Row | None = None
    _noted: dict[str, tuple[int, int]] = field(default_factory=dict)  # a note's first line, and how many it is for

    @property
    def is_settled(self) -> bool:
        """Whether an ordinary row would now pass with no more ado."""
        return not self._held

    def sift(self, line: int, cells: list[str]) -> Iterator[Row]:
        plan = self.plan
        if cells and _COMMENT.match(cells[0]) and (len(cells) != plan.width or cells[0] == "#" or "`" in cells[0]):
            return
        if not cells or (plan.width > 1 and (not any(cells) or self._is_text(cells))):
            self._held.append((line, cells))
        else:
            if self._held:
                yield from self._release()
            if not self.ended:
                self._last = line, cells
                yield self._fitted(line, cells)

    def finish(self, notes: list[str]) -> Iterator[Row]:
        """The last rows, once the file has ended. Adds the notes on what was skipped."""
        text = [row for row in self._held if any(row[1])]
        if not self.ended:
            bare = [row for row in self._held if len(row[1]) == self.plan.width and not any(row[1])]
            yield from (self._fitted(*row) for row in bare if not text or row[0] < text[0][0])
            if text:
                self._note(text[0][0], f"skipped {quote(' '.join(text[0][1]).strip())} as a note below the data")
        if self._last and _TOTAL.fullmatch(total := self._last[1][0]):
            raise InputError(f"line {self._last[0]}: {quote(total)} starts a summary, not data; remove the row")
        for note, (line, count) in self._noted.items():
            notes.append(f"line {line}: {note.replace('{count}', str(count))}")

    def _note(self, line: int, note: str) -> None:
        first, count = self._noted.get(note, (line, 0))
        self._noted[note] = first, count + 1

    def _is_text(self, cells: list[str]) -> bool:
        plan = self.plan
        if len(cells) == plan.width and not self._held and is_value(cells[plan.time or 0]):
            return False
        if cells == plan.names:
            return True
        key = cells[plan.time] if plan.time is not None and plan.time < len(cells) else None
        if key is not None and is_value(key):
            is_fragment = plan.delimiter == " " and 2 * len(cells) < plan.least
            return is_fragment and (not key[:4].isdecimal() or any(any(row) for _, row in self._held))
        is_prose = not next(filter(None, cells))[0].isdigit() and not all(map(is_missing, cells))
        if any(map(is_value, cells)):
            return key is not None and is_prose and (len(cells) != plan.width or not cells[0]) and bool(self._held)
        if plan.across and any(any(row) for _, row in self._held) and not all(map(is_missing, cells[1:])):
            return True  # a legend below a note, such as ": not available"
        alone = plan.across and not any(cells[1:])
        is_apart = bool(self._held) and all(cells[1 : plan.least]) and not any(map(is_missing, cells[1 : plan.least]))
        return is_prose and (len(cells) < plan.least or key is not None or alone or is_apart)

    def _release(self) -> Iterator[Row]:
        """Settle the rows that were held, now that data follows them."""
        held, self._held = self._held, []
        text = [row for row in held if any(row[1])]
        if text and self.count and self._starts_a_table(held, text):
            self.ended = True
            self._note(text[0][0], f"skipped a second table and all below it; pass --header {text[-1][0]} to read it")
            return
        for line, cells in held:
            if cells and cells == self.plan.names:
                self._note(line, "skipped a repeat of the column names ({count} in all)")
            elif not cells and self.plan.width == 1:
                advice = "write NA there, or remove the line if it is not one"
                self._note(line, f"read a blank line as a missing value ({{count}} in all); {advice}")
                yield self._fitted(line, [""])
            elif any(cells) and len(cells) < self.plan.least:
                raise self._ragged(line, cells)
            elif any(cells) or len(cells) == self.plan.width:
                yield self._fitted(line, cells)

    def _starts_a_table(self, held: list[Row], text: list[Row]) -> bool:
        names = text[-1][1]
        if len(names) < 2 or not any(names[1:]) or all(cells == self.plan.names for _, cells in text):
            return False
        return names == self.plan.names or not any(held[0][1])

    def _fitted(self, line: int, cells: list[str]) -> Row:
        plan = self.plan
        if not any(cells) and plan.width > 1:
            self.empty.append(self.count)
        self.count += 1
        if len(cells) == plan.width:
            return line, cells
        if beyond := set(cells[plan.width :]) - {""}:
            if beyond != {"*"} and not self._is_remarked_on(cells):
                raise self._ragged(line, cells)
            self._note(line, f"ignored a {quote(min(beyond))} after the last column ({{count}} in all)")
        elif placed := self._by_place(cells):
            self._note(line, "read a row with blanks by the places of its values ({count} in all)")
            return line, placed
        elif len(cells) < plan.least:
            if not self._may_be_short(cells):
                raise self._ragged(line, cells)
            self._note(line, "read a short row as lacking its last values ({count} in all); check it for a lost cell")
        return line, (cells + [""] * plan.width)[: plan.width]

    def _is_remarked_on(self, cells: list[str]) -> bool:
        """Whether one word, such as "Provisional", follows a full row of numbers between spaces."""
        *row, word = cells
        is_full = len(row) == self.plan.width and all(is_value(c) or is_number(c) or is_missing(c) for c in row)
        return self.plan.delimiter == " " and is_full and word.isalpha() and len(word) > 4 and not is_missing(word)

    def _by_place(self, cells: list[str]) -> list[str]:
        """A short row with each cell in the column that it stands in, if that shows a blank between them."""
        edges, own = self.plan.edges, ends(cells)
        if not own or own == edges[: len(own)] or own[:1] != edges[:1] or not set(own) <= set(edges):
            return []
        placed = dict(zip(own, cells, strict=True))
        return [placed.get(edge, "") for edge in edges]

    def _may_be_short(self, cells: list[str]) -> bool:
        """Sources leave out the last values. Between spaces any value may be the one left out, except of months."""
        plan = self.plan
        if plan.delimiter == " " and "jan" not in (name.lower()[:3] for name in plan.names):
            return False
        return len(cells) > max(1, (plan.time or 0) + 1) and (plan.time is not None or plan.across)

    def _ragged(self, line: int, cells: list[str]) -> InputError:
        width = self.plan.width
        fix = "quote any value that holds the delimiter" if len(cells) > width else "write NA for a missing value"
        size = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        return InputError(
            f"line {line} has {size} where the table has {width} "
            f"({quote(' | '.join(cells))}); {fix}, or pass the right --delimiter or --header"
        )
