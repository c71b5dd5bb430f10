# SPDX-License-Identifier: GPL-2.0-or-later
"""Lists a mounted file system, or finds how it differs from a listing.

An overlay knows which blocks were written.  No file can change unless its
inode or its data is written, and no name unless its folder is.  So only the
inodes that own written blocks are looked at, and only files whose data was
written are read.
"""

import stat
from dataclasses import dataclass, field
from typing import NamedTuple

from .agent import Agent, Progress
from .listing import InodeMap, Listing, Storage
from .merge.edits import Edit
from .merge.tree import (ENCRYPTED, LARGE_STREAM, NTFS_ATTRIBUTES, NTFS_BIRTH,
                         NTFS_FOLDER_BIT, NTFS_REPARSE, ODD_REPARSE, Changes,
                         Node, Tree, ancestors, decode, leaf, untouched)
from .ranges import Ranges

# Read-only, hidden, system, archive, temporary, offline, not indexed
NTFS_SETTABLE = 0x3127
NTFS_ENCRYPTED = 0x4000
# Junction, symbolic link, application alias, WSL link: they hold no data
NTFS_LINK_TAGS = (0xA0000003, 0xA000000C, 0x8000001B, 0xA000001D)


class Record(NamedTuple):
    node: Node                  # a regular file has no digest yet
    storage: Storage
    entries: dict[str, int]


def _from_ntfs(node: Node, xattrs: dict[str, bytes]) -> Node:
    """Keeps what can be set again, and does not depend on the mount point."""
    bits = int.from_bytes(xattrs[NTFS_ATTRIBUTES], "little")
    flags = ENCRYPTED if bits & NTFS_ENCRYPTED else 0
    if NTFS_REPARSE in xattrs:
        node = node._replace(content="", size=0)
        tag = int.from_bytes(xattrs[NTFS_REPARSE][:4], "little")
        flags |= 0 if tag in NTFS_LINK_TAGS else ODD_REPARSE
    xattrs[NTFS_ATTRIBUTES] = (
        bits & (NTFS_SETTABLE | NTFS_FOLDER_BIT)).to_bytes(4, "little")
    birth = xattrs.pop(NTFS_BIRTH, b"").hex()
    return node._replace(flags=flags, birth=birth,
                         identity=f"{node.inode}:{birth}")


def _parse(fields: list[bytes]) -> Record:
    _, numbers, flag_text, handle, target, extents, entries, *pairs = fields
    mode, uid, gid, size, links, inode, device, *times = map(
        int, numbers.split())
    atime, mtime, ctime = (seconds * 10**9 + rest for seconds, rest
                           in zip(times[::2], times[1::2]))
    flags, project = map(int, flag_text.split())
    is_device = stat.S_ISCHR(mode) or stat.S_ISBLK(mode)
    node = Node(kind=stat.S_IFMT(mode), mode=stat.S_IMODE(mode),
                content=str(device) if is_device else decode(target),
                uid=uid, gid=gid, flags=flags, project=project, mtime=mtime,
                atime=atime, size=size if stat.S_ISREG(mode) else 0,
                inode=inode, links=links, identity=handle.hex())
    xattrs = dict(zip(map(decode, pairs[::2]), pairs[1::2]))
    if NTFS_ATTRIBUTES in xattrs:
        node = _from_ntfs(node, xattrs)
    if any(key.startswith("too-large.") for key in xattrs):
        node = node._replace(flags=node.flags | LARGE_STREAM)
    if xattrs:
        node = node._replace(xattrs=tuple(sorted(
            (key, value.hex()) for key, value in xattrs.items())))
    names = decode(entries).split("/")
    return Record(node, Storage(extents.decode(), ctime),
                  {name: int(number)
                   for number, name in zip(names[::2], names[1::2])})


@dataclass
class Difference:
    changes: Changes = field(default_factory=dict)
    storage: dict[int, Storage] = field(default_factory=dict)
    examined: int = 0           # paths
    read: int = 0               # bytes


@dataclass
class Scanner:
    agent: Agent
    root: str
    inodes: InodeMap | None = None
    progress: Progress = lambda done, total: None

    def records(self, command: str, paths: list[str]) -> dict[str, Record]:
        replies = self.agent.run((command, self.root + path) for path in paths)
        return {decode(fields[0])[len(self.root):]: _parse(fields)
                for fields in replies}

    def digests(self, files: dict[str, Node]) -> dict[int, str]:
        """By inode, so that a file with many names is read once."""
        work = {node.inode: Edit(("hash", self.root + path), node.size)
                for path, node in files.items()}
        replies = self.agent.run_long(list(work.values()), self.progress)
        return dict(zip(work, (digest.decode() for digest, in replies)))

    def listing(self) -> Listing:
        found = self.since(Listing(Tree({}), {}, None), Ranges())
        nodes = {path: node for path, node in found.changes.items() if node}
        return Listing(Tree(nodes), found.storage, self.inodes)

    def since(self, before: Listing, written: Ranges) -> Difference:
        """`written` covers every byte that differs from `before`'s disk."""
        overwritten = before.data_owners.of(written)
        if (before.inodes and self.inodes
                and before.inodes.grows_into(self.inodes)):
            found, stale = self._look_at(
                before.tree, overwritten | before.inode_owners.of(written))
        else:
            found, stale = self.records("walk", [""]), set(before.tree.nodes)

        known = {record.node.inode: self._known_digest(before, record)
                 for record in found.values()
                 if record.node.inode not in overwritten}
        unread = {path: record.node for path, record in found.items()
                  if record.node.is_file and not known.get(record.node.inode)
                  and not record.node.flags & ENCRYPTED}
        known |= self.digests(unread)

        result = Difference(dict.fromkeys(stale - found.keys()),
                            examined=len(found),
                            read=sum(node.size for node in unread.values()))
        for path, (node, storage, _) in found.items():
            if node.is_file:
                node = node._replace(content=known.get(node.inode, ""))
            result.storage[node.inode] = storage
            if not untouched(before.tree.get(path), node):
                result.changes[path] = node
        return result

    def _look_at(self, tree: Tree, inodes: set[int]
                 ) -> tuple[dict[str, Record], set[str]]:
        """Returns what it found, and old paths that are gone if not found."""
        stale = {path for inode in inodes for path in tree.names(inode)}
        found = self.records("stat", sorted(stale))
        fresh = set()
        for path, record in found.items():
            for child in tree.children(path):
                if record.entries.get(leaf(child)) != tree.nodes[child].inode:
                    stale.update(tree.subtree(child))
            for name, inode in record.entries.items():
                old = tree.get(f"{path}/{name}")
                if not old or old.inode != inode:
                    fresh.add(f"{path}/{name}")
        tops = [path for path in fresh if fresh.isdisjoint(ancestors(path))]
        return found | self.records("walk", sorted(tops)), stale

    @staticmethod
    def _known_digest(before: Listing, record: Record) -> str:
        node, storage, _ = record
        names = before.tree.names(node.inode)
        if not node.is_file or not names:
            return ""
        old, was = before.tree.nodes[names[0]], before.storage[node.inode]
        if not old.is_file or old.size != node.size:
            return ""
        if node.birth:
            # NTFS does not tell where data lies, so its times have to serve
            same = (old.identity, old.mtime, was) == (
                node.identity, node.mtime, storage)
        else:
            same = was.extents == storage.extents and bool(storage.ranges())
        return old.content if same else ""
