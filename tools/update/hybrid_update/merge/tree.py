# SPDX-License-Identifier: GPL-2.0-or-later
"""File trees as plain values.

A path is relative to its file system: "" is the root and "/etc" is in it.
Bytes that are not UTF-8 are held as surrogate escapes.
"""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import cached_property
from typing import NamedTuple

# chattr flags
ENCRYPTED, NO_COW = 0x800, 0x800000
# Flags of our own; the agent knows the last two
LARGE_STREAM, ODD_REPARSE = 1 << 32, 1 << 33
SUBVOLUME, READ_ONLY = 1 << 34, 1 << 35
LOCKING_FLAGS = 0x10 | 0x20 | 0x20000000 | READ_ONLY
UNCOPYABLE_FLAGS = {
    ENCRYPTED: "is encrypted",
    0x100000: "is protected by fs-verity",
    0x40000000: "is a case-folding folder",
    LARGE_STREAM: "has a stream or attribute of 64 KiB or more",
    ODD_REPARSE: "is a reparse point other than a link",
}

NTFS_ATTRIBUTES = "system.ntfs_attrib"
NTFS_BIRTH = "system.ntfs_crtime"
NTFS_REPARSE = "system.ntfs_reparse_data"
NTFS_FOLDER_BIT = 0x10


class Side(str, Enum):
    OLD = "old"
    GUEST = "guest"
    BASE = "base"

    @property
    def other(self) -> "Side":
        return Side.BASE if self is Side.GUEST else Side.GUEST


class Node(NamedTuple):
    kind: int                   # stat.S_IFREG and the like
    content: str = ""           # digest, link target or device number
    mode: int = 0o644
    uid: int = 0
    gid: int = 0
    xattrs: tuple[tuple[str, str], ...] = ()    # sorted; values in hex
    flags: int = 0
    project: int = 0
    mtime: int = 0              # nanoseconds
    atime: int = 0
    birth: str = ""             # NTFS only
    size: int = 0
    inode: int = 0
    links: int = 1
    identity: str = ""          # never reused for another file; may be unknown

    @property
    def is_dir(self) -> bool:
        return self.kind == stat.S_IFDIR

    @property
    def is_file(self) -> bool:
        return self.kind == stat.S_IFREG

    @property
    def is_text(self) -> bool:
        return self.is_file and self.content.startswith("t")


def content(node: Node | None) -> object:
    """What a program finds in it; a folder counts as nothing."""
    return (node.kind, node.content) if node and not node.is_dir else None


def meaning(node: Node | None) -> object:
    """What two sides can disagree about.  Times never conflict."""
    return node and (node.kind, node.content, node.mode, node.uid, node.gid,
                     node.xattrs, node.flags, node.project)


def state(node: Node | None) -> object:
    """What is carried over when it changes.  Reading a file is no change."""
    return node and (meaning(node), node.mtime, node.birth)


def untouched(before: Node | None, after: Node | None) -> bool:
    if before is None or after is None:
        return before is after
    return before._replace(atime=after.atime) == after


# How a tree differs from an earlier one; None is a path that has gone
Changes = dict[str, Node | None]


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def decode(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def parent(path: str) -> str:
    return path.rpartition("/")[0]


def leaf(path: str) -> str:
    return path.rpartition("/")[2]


def ancestors(path: str) -> Iterator[str]:
    """Nearest first, ending with the root."""
    while path:
        path = parent(path)
        yield path


class Tree:
    """A whole file system.  It must not change once made."""

    def __init__(self, nodes: dict[str, Node]) -> None:
        self.nodes = nodes
        self.get = nodes.get

    @cached_property
    def _children(self) -> dict[str, list[str]]:
        children = defaultdict(list)
        for path in filter(None, self.nodes):
            children[parent(path)].append(path)
        return children

    @cached_property
    def _names(self) -> dict[int, list[str]]:
        names = defaultdict(list)
        for path, node in self.nodes.items():
            names[node.inode].append(path)
        return names

    @cached_property
    def by_content(self) -> dict[str, str]:
        return {node.content: path for path, node in self.nodes.items()
                if node.is_file and not node.flags & NO_COW}

    def children(self, path: str) -> list[str]:
        return self._children.get(path, [])

    def names(self, inode: int) -> list[str]:
        return self._names.get(inode, [])

    def subtree(self, path: str) -> Iterable[str]:
        paths = [path]
        for each in paths:
            paths.extend(self.children(each))
        return paths

    def changes_to(self, later: "Tree") -> Changes:
        return {path: later.get(path) for path in self.nodes | later.nodes
                if not untouched(self.get(path), later.get(path))}


def find_renames(old: Tree, changes: Changes) -> dict[str, str]:
    """Maps paths that have gone to the new paths of the very same files.

    Equal contents are not taken for a rename: two packages often ship one
    licence text, and an edit to one must not land in the other.
    """
    gone = defaultdict(list)
    for path in sorted(changes):
        before = old.get(path)
        if before and before.identity and changes[path] is None:
            gone[before.identity, before.kind].append(path)
    renames = {}
    for path in sorted(changes):
        node = changes[path]
        if node and not old.get(path) and gone.get((node.identity, node.kind)):
            renames[gone[node.identity, node.kind].pop(0)] = path
    return renames


class BaseChange:
    """Two versions of a base's file system; shared by all their guests.

    Identities can be compared only if the new one was made from the old.
    """

    def __init__(self, old: Tree, new: Tree, related: bool) -> None:
        self.old = old
        self.new = new
        self.related = related

    @cached_property
    def changes(self) -> Changes:
        return self.old.changes_to(self.new)

    @cached_property
    def renames(self) -> dict[str, str]:
        return find_renames(self.old, self.changes) if self.related else {}
