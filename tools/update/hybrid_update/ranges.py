# SPDX-License-Identifier: GPL-2.0-or-later
"""Sets of byte ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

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

    def relative_to(self, start: int, end: int) -> "Ranges":
        return Ranges((a - start, b - start)
                      for a, b in self.within(start, end))
