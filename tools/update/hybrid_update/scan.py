# SPDX-License-Identifier: GPL-2.0-or-later
"""Lists a mounted file system, or finds how it differs from a listing.

An overlay knows which blocks were written.  No file can change unless its
inode or its data is written, and no name unless its folder is.  So only the
inodes that own written blocks are looked at, and only files whose data was
written are read.
"""

import stat
from collections import defaultdict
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
    examined: Listing = Listing(Tree({}), {}, None)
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
        return self.since(Listing(Tree({}), {}, None), Ranges()).examined

    def since(self, before: Listing, written: Ranges,
              touched: set[int] | None = None) -> Difference:
        """`written` covers every byte that differs from `before`'s disk.

        `touched` are all inodes that changed, where their places do not tell.
        """
        overwritten = before.data_owners.of(written)
        if (before.inodes and self.inodes
                and before.inodes.grows_into(self.inodes)):
            touched = before.inode_owners.of(written)
        if touched is None:
            found, stale = self.records("walk", [""]), set(before.tree.nodes)
        else:
            found, stale = self._look_at(before.tree, overwritten | touched)

        files = {path: record for path, record in found.items()
                 if record.node.is_file and not record.node.flags & ENCRYPTED}
        known = {record.node.inode: old.content for record in files.values()
                 if (old := self._same_data(before, record))
                 and old.inode not in overwritten}
        # Files that share all their blocks, as in snapshots, are read once
        alike: dict[object, dict[str, Node]] = defaultdict(dict)
        for path, (node, storage, _) in files.items():
            if node.inode not in known:
                alike[storage.is_shared and storage.signature(node)
                      or node.inode][path] = node
        unread = dict(next(iter(each.items())) for each in alike.values())
        digests = self.digests(unread)
        for group, first in zip(alike.values(), unread.values()):
            known |= {node.inode: digests[first.inode]
                      for node in group.values()}

        nodes = {path: node._replace(content=known.get(node.inode, ""))
                 if node.is_file else node
                 for path, (node, _, _) in found.items()}
        return Difference(
            dict.fromkeys(stale - found.keys()) | {
                path: node for path, node in nodes.items()
                if not untouched(before.tree.get(path), node)},
            Listing(Tree(nodes), {node.inode: storage for node, storage, _
                                  in found.values()}, self.inodes),
            sum(node.size for node in unread.values()))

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
    def _same_data(before: Listing, record: Record) -> Node | None:
        """The old file that it equals, unless that one's blocks were written.
        """
        node, storage, _ = record
        signature = storage.signature(node)
        for name in before.tree.names(node.inode)[:1]:
            old, was = before.tree.nodes[name], before.storage[node.inode]
            # NTFS does not tell where data lies, so its times have to serve
            if old.is_file and old.size == node.size and (
                    (old.identity, old.mtime, was) == (
                        node.identity, node.mtime, storage) if node.birth
                    else signature and signature == was.signature(old)):
                return old
        if not storage.is_shared:
            return None
        return before.by_signature.get(signature)
