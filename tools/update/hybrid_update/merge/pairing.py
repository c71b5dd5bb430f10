# SPDX-License-Identifier: GPL-2.0-or-later
"""Decides which old, guest and base files are versions of one another.

Only paths that the guest changed, and those tied to them by a hard link, a
rename or a removed folder, are looked at.  The rest is the new base's as it
stands, so the work follows the guest's changes.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from .tree import (SUBVOLUME, BaseChange, Changes, Node, Side, ancestors,
                   find_renames, leaf, meaning, parent)

# Files that are only valid together.  The first group is the set's name.
BUNDLES = [
    ("registry hive", re.compile(
        r"(.*/(?:system32/config/[^/.{]+|ntuser\.dat|usrclass\.dat|boot/bcd"
        r"|amcache\.hve))(?:\.log\d*|\{[^/]*)?", re.I | re.S)),
    ("RPM database", re.compile(
        r"(.*/lib/(?:sysimage/)?rpm)/[^/.][^/]*", re.S)),
    ("database", re.compile(
        r"(.*\.(?:db|sqlite3?))(?:-wal|-shm|-journal)?", re.S)),
]
SIDES = (Side.GUEST, Side.BASE)


@dataclass
class Versions:
    """Each side's version of one file, and the path that it has there."""

    nodes: dict[Side, Node] = field(default_factory=dict)
    paths: dict[Side, str] = field(default_factory=dict)
    clash: str = ""             # a conflict, whatever the contents
    whole: Side | None = None   # the side that its set comes from
    twin: str | None = None     # it is a new hard link to this path

    def take(self, side: Side, source: "Versions") -> None:
        if side in source.nodes:
            self.nodes[side] = source.nodes.pop(side)
            self.paths[side] = source.paths.pop(side)

    def changed(self, side: Side) -> bool:
        return meaning(self.nodes.get(side)) != meaning(
            self.nodes.get(Side.OLD))


def bundle(path: str) -> tuple[str, str] | None:
    for name, pattern in BUNDLES:
        if match := pattern.fullmatch(path):
            return name, match[1].casefold()
    return None


def _is_written(path: str, found: Versions, side: Side) -> bool:
    """Merely opening a database makes its shared memory and an empty log."""
    if path.endswith("-shm") or path.endswith("-wal") and not any(
            found.nodes[each].size for each in (Side.OLD, side)
            if each in found.nodes):
        return False
    return found.changed(side)


class Pairing:
    """`versions` maps each path of the result to what competes for it."""

    def __init__(self, base: BaseChange, guest: Changes, also: set[str],
                 fold_case: bool) -> None:
        self.base = base
        self.guest = guest
        self.renames = {Side.GUEST: find_renames(base.old, guest),
                        Side.BASE: base.renames}
        self.versions: dict[str, Versions] = {}
        self._emptied: set[str] = set()
        for path in [*guest, *also]:
            self.include(path)
        for path, node in guest.items():
            if node:
                self._include_lost_folders(path)
            theirs = base.new.get(path)
            if not (node and node.is_dir) or theirs and (
                    node.flags ^ theirs.flags) & SUBVOLUME:
                self._include_children(path)
        self._pair_bundles()
        for side in SIDES:
            self._follow_renames(side)
        for side in SIDES:
            self._follow_folders(side)
            self._find_twins(side)
        if fold_case:
            self._find_case_clashes()
        for path, found in list(self.versions.items()):
            mine = found.nodes.get(Side.GUEST)
            if (found.clash or found.changed(Side.GUEST)) and not (
                    mine and mine.is_dir):
                self._include_children(path)

    def node(self, side: Side, path: str) -> Node | None:
        if side is Side.BASE:
            return self.base.new.get(path)
        if side is Side.GUEST and path in self.guest:
            return self.guest[path]
        return self.base.old.get(path)

    def include(self, first: str) -> Versions:
        """Adds a path, with every other name of the files that it holds."""
        todo = [first]
        seen = set()
        while todo:
            path = todo.pop()
            if path in self.versions:
                continue
            found = self.versions[path] = Versions()
            for side in Side:
                if node := self.node(side, path):
                    found.nodes[side], found.paths[side] = node, path
                    if node.links > 1 and (side, node.inode) not in seen:
                        seen.add((side, node.inode))
                        tree = (self.base.new if side is Side.BASE
                                else self.base.old)
                        todo += tree.names(node.inode)
            if path in self.base.renames:
                todo.append(self.base.renames[path])
        return self.versions[first]

    def _include_lost_folders(self, path: str) -> None:
        for folder in ancestors(path):
            theirs = self.base.new.get(folder)
            if theirs and theirs.is_dir:
                break
            self.include(folder)

    def _include_children(self, path: str) -> None:
        """Adds what the base has in a folder that may have to go."""
        todo = [path]
        while todo:
            folder = todo.pop()
            if folder not in self._emptied:
                self._emptied.add(folder)
                for child in self.base.new.children(folder):
                    self.include(child)
                    todo.append(child)

    def _pair_bundles(self) -> None:
        folders = {parent(path) for path in self.guest if bundle(path)}
        members = defaultdict(list)
        for path in {*self.guest, *(
                child for folder in folders
                for tree in (self.base.old, self.base.new)
                for child in tree.children(folder))}:
            if key := bundle(path):
                members[key].append(path)
        for (name, _), paths in members.items():
            if name == "database" and len(paths) == 1:
                continue
            found = [self.include(path) for path in paths]
            if not all(any(each.changed(side) for each in found)
                       for side in SIDES):
                continue
            writers = [side for side in SIDES if any(
                _is_written(path, each, side)
                for path, each in zip(paths, found))]
            for each in found:
                if any(node.is_dir for node in each.nodes.values()):
                    continue
                if len(writers) == 2:
                    each.clash = f"both changed this {name}"
                else:
                    each.whole = (*writers, Side.BASE)[0]

    def _rename_root(self, side: Side, path: str) -> str:
        """The path that was renamed, and took `path` along."""
        renames = self.renames[side]
        while (leaf(renames[path]) == leaf(path)
               and renames.get(parent(path)) == parent(renames[path])):
            path = parent(path)
        return path

    def _follow_renames(self, side: Side) -> None:
        other = side.other
        for source in [p for p in self.versions if p in self.renames[side]]:
            target = self.renames[side][source]
            before, after = self.versions[source], self.versions[target]
            theirs = self.node(other, source)
            their_target = self.renames[other].get(source)
            if their_target == target:
                after.take(Side.OLD, before)
            elif self.node(other, target):
                continue
            elif their_target:
                after.clash = "both renamed it, to different names"
            elif not theirs or theirs.kind == after.nodes[side].kind:
                after.take(Side.OLD, before)
                after.take(other, before)
                after.clash = after.clash or before.clash
                root = self._rename_root(side, source)
                kept = self.node(other, root)
                if not kept or kept.kind != self.base.old.nodes[root].kind:
                    after.clash = (f"the {side.value} renamed it and the "
                                   f"{other.value} deleted it")

    def _follow_folders(self, side: Side) -> None:
        """Moves new files into the folders that the other side renamed."""
        old, renames = self.base.old, self.renames[side.other]
        if not renames:
            return
        for path, found in list(self.versions.items()):
            if (old.get(path) or not self.node(side, path)
                    or self.node(side.other, path)):
                continue
            folder = next(each for each in ancestors(path) if old.get(each))
            if folder not in renames or not old.nodes[folder].is_dir:
                continue
            target = renames[folder] + path[len(folder):]
            if old.get(target) or self.node(side, target):
                continue
            there = self.include(target)
            if not there.nodes.keys() & found.nodes.keys():
                for each in Side:
                    there.take(each, found)
                there.clash = there.clash or found.clash

    def _find_twins(self, side: Side) -> None:
        """A new hard link shares in an edit that the other side made in place.
        """
        if not self.base.related:
            return
        survivors = {}
        for path, found in self.versions.items():
            identities = {node.identity for node in found.nodes.values()}
            if len(found.nodes) == 3 and len(identities) == 1:
                survivors[identities.pop()] = path
        survivors.pop("", None)
        for found in self.versions.values():
            if list(found.nodes) == [side] and not found.clash:
                found.twin = survivors.get(found.nodes[side].identity)

    def _find_case_clashes(self) -> None:
        added = {path.casefold(): path for path, node in self.guest.items()
                 if node and not self.base.old.get(path)}
        for folder in {parent(path) for path in added.values()}:
            for theirs in self.base.new.children(folder):
                mine = added.get(theirs.casefold(), theirs)
                if mine != theirs and not self.base.old.get(theirs):
                    for path in (mine, theirs):
                        self.include(path).clash = (
                            "both added it, with names that differ in case")
