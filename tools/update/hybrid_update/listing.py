# SPDX-License-Identifier: GPL-2.0-or-later
"""A file system's tree, and where on the disk each of its files lies."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from .merge.tree import Tree
from .ranges import Range, Ranges

# FIEMAP flags that leave an extent's place on the disk certain: last,
# unwritten, merged, shared
PLAIN_EXTENT = 0x1 | 0x800 | 0x1000 | 0x2000


class InodeMap(NamedTuple):
    """ext4 and XFS both number their inodes by group and place in the group.
    """

    first: int                  # the number of the first inode
    per_group: int
    inode_size: int
    groups: list[int]           # where each group's inodes start

    def place(self, inode: int) -> Range:
        group, index = divmod(inode - self.first, self.per_group)
        start = self.groups[group] + index * self.inode_size
        return start, start + self.inode_size

    def grows_into(self, later: "InodeMap") -> bool:
        return self == later._replace(groups=later.groups[:len(self.groups)])


class Storage(NamedTuple):
    """How an inode was stored.  It does not take part in the merge."""

    extents: str                # as the agent gives them
    ctime: int

    def ranges(self) -> list[Range] | None:
        """None if the contents are not, or not surely, at those places."""
        if self.extents == "?":
            return None
        numbers = list(map(int, self.extents.split()))
        if any(flags & ~PLAIN_EXTENT for flags in numbers[3::4]):
            return None
        return [(start, start + size)
                for start, size in zip(numbers[1::4], numbers[2::4])]


class _Owners:
    """Finds inodes by place.  Places may overlap: XFS shares extents."""

    def __init__(self, places: Iterator[tuple[Range, int]]) -> None:
        self._places = sorted(places)
        self._reach = list(accumulate((end for (_, end), _ in self._places),
                                      max))

    def of(self, ranges: Ranges) -> set[int]:
        found = set()
        for start, end in ranges:
            first = bisect_right(self._reach, start)
            for i in range(first, len(self._places)):
                (its_start, its_end), inode = self._places[i]
                if its_start >= end:
                    break
                if its_end > start:
                    found.add(inode)
        return found


class Listing:
    def __init__(self, tree: Tree, storage: dict[int, Storage],
                 inodes: InodeMap | None) -> None:
        self.tree = tree
        self.storage = storage
        self.inodes = inodes

    @cached_property
    def data_owners(self) -> _Owners:
        return _Owners((each, inode) for inode, storage in self.storage.items()
                       for each in storage.ranges() or ())

    @cached_property
    def inode_owners(self) -> _Owners:
        assert self.inodes
        place = self.inodes.place
        return _Owners((place(inode), inode) for inode in self.storage)
