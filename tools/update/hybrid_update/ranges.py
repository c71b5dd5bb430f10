# SPDX-License-Identifier: GPL-2.0-or-later
"""Sets of byte ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

Range = tuple[int, int]         # start and end


class Ranges:
    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted(ranges):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(end, self._ends[-1])
            elif start < end:
                self._starts.append(start)
                self._ends.append(end)

    def __iter__(self) -> Iterator[Range]:
        return zip(self._starts, self._ends)

    def __bool__(self) -> bool:
        return bool(self._starts)

    def total(self) -> int:
        return sum(self._ends) - sum(self._starts)

    def within(self, start: int, end: int) -> "Ranges":
        found = []
        i = bisect_right(self._ends, start)
        while i < len(self._starts) and self._starts[i] < end:
            found.append((max(start, self._starts[i]),
                          min(end, self._ends[i])))
            i += 1
        return Ranges(found)

    def without(self, other: "Ranges") -> "Ranges":
        found = []
        for start, end in self:
            for hole, after in other.within(start, end):
                found.append((start, hole))
                start = after
            found.append((start, end))
        return Ranges(found)


class Placement:
    """Where the pieces of a file or volume lie in what holds it."""

    def __init__(self, pieces: Iterable[tuple[int, int, int]]) -> None:
        """Each is an offset within, an offset outside, and a size."""
        self.pieces = list(pieces)

    @classmethod
    def in_a_row(cls, places: list[tuple[int, int]]) -> "Placement":
        """`places` are starts and sizes."""
        offsets = accumulate((size for _, size in places), initial=0)
        return cls((offset, *place) for offset, place in zip(offsets, places))

    def inward(self, ranges: Ranges) -> Ranges:
        return Placement((outer, inner, size) for inner, outer, size
                         in self.pieces).outward(ranges)

    def outward(self, ranges: Ranges) -> Ranges:
        return Ranges((start - inner + outer, end - inner + outer)
                      for inner, outer, size in self.pieces
                      for start, end in ranges.within(inner, inner + size))

    def onto(self, other: "Placement") -> Iterator[tuple[int, int, int]]:
        """Pairs the places of equal offsets: ours, the other's, and a size."""
        for inner, outer, size in self.pieces:
            for its_inner, its_outer, its_size in other.pieces:
                start = max(inner, its_inner)
                end = min(inner + size, its_inner + its_size)
                if start < end:
                    yield (start - inner + outer,
                           start - its_inner + its_outer, end - start)
