# SPDX-License-Identifier: GPL-2.0-or-later
"""A file system's tree, and where on the disk each of its files lies."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from .merge.tree import Node, Tree
from .ranges import Placement, Range, Ranges

# FIEMAP flags
LAST, COMPRESSED, UNWRITTEN, MERGED, SHARED = 0x1, 0x8, 0x800, 0x1000, 0x2000
# Those that leave an extent's place on the disk certain
PLAIN_EXTENT = LAST | COMPRESSED | UNWRITTEN | MERGED | SHARED
# On Btrfs, the agent puts the subvolume's id above these bits of an inode
INODE_BITS = 40


def subvolume_of(inode: int) -> int:
    return inode >> INODE_BITS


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

    def _plain(self) -> list[tuple[int, int, int, int]] | None:
        """None if the contents are not, or not surely, at those places."""
        if self.extents == "?":
            return None
        numbers = list(map(int, self.extents.split()))
        if any(flags & ~PLAIN_EXTENT for flags in numbers[3::4]):
            return None
        return list(zip(numbers[::4], numbers[1::4], numbers[2::4],
                        numbers[3::4]))

    def ranges(self) -> list[Range]:
        return [(start, start + size)
                for _, start, size, _ in self._plain() or ()]

    @property
    def placement(self) -> Placement:
        return Placement(extent[:3] for extent in self._plain() or ())

    @property
    def is_shared(self) -> bool:
        return any(extent[3] & SHARED for extent in self._plain() or ())

    def signature(self, node: Node) -> object:
        """Equal for files that read the very same blocks, if that is known."""
        if not (extents := self._plain()):
            return None
        # Which part of a compressed extent a file uses is not told
        packed = any(extent[3] & COMPRESSED for extent in extents)
        return (node.size,
                packed and (node.inode % (1 << INODE_BITS), self.ctime),
                *((*extent[:3], extent[3] & UNWRITTEN) for extent in extents))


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
                       for each in storage.ranges())

    @cached_property
    def by_signature(self) -> dict[object, Node]:
        return {self.storage[node.inode].signature(node): node
                for node in self.tree.nodes.values() if node.is_file}

    @cached_property
    def inode_owners(self) -> _Owners:
        assert self.inodes
        place = self.inodes.place
        return _Owners((place(inode), inode) for inode in self.storage)
