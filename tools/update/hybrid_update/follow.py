# SPDX-License-Identifier: GPL-2.0-or-later
"""Follows places on a guest's file system to where the update puts them.

A place in a file goes with the file.  Any other is the file system's own, such
as a bitmap or the journal, and stays.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from .listing import InodeMap, Listing, Storage
from .merge.plan import Plan
from .merge.tree import BaseChange, Changes, Node, Side
from .ranges import Range, Ranges


def _versionless(path: str) -> str:
    return re.sub(r"[0-9]+", "0", path)


@dataclass
class Follower:
    """Places are the addresses that the file system gives for its files."""

    old: Listing
    new: Listing
    base: BaseChange
    changes: Changes            # the guest's
    scanned: Listing            # what was looked at of the guest's
    plan: Plan
    written: Listing            # what the plan made of the new base
    inodes: InodeMap | None     # of the result

    @cached_property
    def _moves(self) -> dict[str, str]:
        return {entry.source[1]: path
                for path, entry in self.plan.entries.items()
                if entry and entry.source and entry.source[0] is Side.GUEST}

    @cached_property
    def _added(self) -> dict[str, list[str]]:
        """A new kernel or library takes the place of one with a like name."""
        added = defaultdict(list)
        for path, node in self.base.changes.items():
            if node and not self.old.tree.get(path):
                added[_versionless(path)].append(path)
        return added

    def _successors(self, path: str) -> list[tuple[Node, Storage]]:
        paths = {path, self._moves.get(path, path),
                 self.base.renames.get(path, path),
                 *sorted(self._added.get(_versionless(path), ()))[-1:]}
        listings = ((each, self.written if each in self.plan.entries
                     else self.new) for each in paths)
        return [(node, listing.storage[node.inode])
                for each, listing in listings
                if (node := listing.tree.get(each))]

    def _is_current(self, path: str) -> bool:
        return path not in self.changes and not self.scanned.tree.get(path)

    def follow(self, places: Ranges) -> Ranges:
        found: list[Range] = []
        owned: list[Range] = []
        for listing in (self.old, self.scanned):
            def names(inode: int) -> list[str]:
                return [path for path in listing.tree.names(inode)
                        if listing is self.scanned
                        or self._is_current(path)][:1]

            for inode in listing.data_owners.of(places):
                for path in names(inode):
                    storage = listing.storage[inode]
                    owned += storage.ranges()
                    found += self._follow_file(
                        path, listing.tree.nodes[path],
                        storage.placement.inward(places))
            for inode in listing.inode_owners.of(places) if (
                    listing.inodes and self.inodes) else ():
                found += [self.inodes.place(node.inode)
                          for path in names(inode)
                          for node, _ in self._successors(path) if self.inodes]
        return Ranges([*found, *places.without(Ranges(owned))])

    def _follow_file(self, path: str, was: Node,
                     offsets: Ranges) -> list[Range]:
        found: list[Range] = []
        for node, storage in self._successors(path):
            # Which parts of other contents are needed, nobody knows
            whole = node.is_dir or node.content != was.content and (
                8 * offsets.total() >= node.size)
            found += (storage.ranges() if whole
                      else list(storage.placement.outward(offsets)))
        return found
