# SPDX-License-Identifier: GPL-2.0-or-later
"""Turns a plan into the agent's commands, which edit a copy of the new base.

A file that the base already has is renamed or patched, never copied again,
so that the overlay holds only what differs.
"""

import stat
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .plan import Entry, Plan
from .tree import (LOCKING_FLAGS, NO_COW, NTFS_ATTRIBUTES, NTFS_FOLDER_BIT,
                   NTFS_REPARSE, READ_ONLY, SUBVOLUME, Node, Side, Tree,
                   ancestors, parent, state)

# Smaller files have no blocks of their own to share
SHARED_SIZE = 4096
NTFS_TIMES = "system.ntfs_times"
NTFS_EPOCH = 11644473600 * 10**7    # 1970, in 100 ns since 1601

Field = str | int | bytes


class Edit(NamedTuple):
    command: tuple[Field, ...]
    size: int = 0               # of the data that it moves


def _edit(*command: Field) -> Edit:
    return Edit(command)


def set_attributes(path: str, node: Node) -> Edit:
    xattrs = dict(node.xattrs)
    if node.birth:
        # Once it is given a creation time, ntfs-3g ignores utimensat()
        xattrs[NTFS_TIMES] = node.birth + struct.pack(
            "<qq", *(time // 100 + NTFS_EPOCH
                     for time in (node.mtime, node.atime))).hex()
    xattrs.pop(NTFS_REPARSE, None)
    pairs: list[Field] = []
    for key, value in xattrs.items():
        pairs += [key, bytes.fromhex(value)]
    return _edit("attrs", path, node.uid, node.gid, node.mode,
                 *divmod(node.atime, 10**9), *divmod(node.mtime, 10**9),
                 node.flags, node.project, *pairs)


def _make(path: str, node: Node) -> Edit:
    xattrs = dict(node.xattrs)
    if NTFS_REPARSE in xattrs:
        folder = bytes.fromhex(xattrs[NTFS_ATTRIBUTES])[0] & NTFS_FOLDER_BIT
        return _edit("make", path, stat.S_IFDIR if folder else stat.S_IFREG, 0,
                     0)
    if node.kind == stat.S_IFLNK:
        return _edit("symlink", path, node.content)
    device = node.kind in (stat.S_IFCHR, stat.S_IFBLK)
    return _edit("make", path, node.kind, node.content if device else 0,
                 node.flags)


def _can_become(have: Node, want: Node, patch: bool) -> bool:
    if NTFS_REPARSE in dict(have.xattrs + want.xattrs):
        return state(have) == state(want)
    # These are settled when a file is made
    if (have.flags ^ want.flags) & (NO_COW if have.is_file else SUBVOLUME):
        return False
    return have.kind == want.kind and (have.content == want.content
                                       or patch and have.is_file)


class _File(NamedTuple):
    names: list[str]
    entry: Entry
    reuse: str | None = None    # the base's file that becomes this one


def _assign(plan: Plan, base: Tree) -> list[_File]:
    """Gives each file of the result the base's file that is most like it."""
    files = [_File(names, max((e for e in map(plan.entries.get, names) if e),
                              key=lambda each: each.node.mtime))
             for names in plan.files]
    by_content = defaultdict(list)
    for path in plan.entries:
        if (node := base.get(path)) and node.is_file and node.size:
            by_content[node.content].append(path)

    claimed = set()
    # A folder that becomes a subvolume, or stops being one, is emptied first
    remade = {path for path, entry in plan.entries.items()
              if entry and (node := base.get(path))
              and (node.flags ^ entry.node.flags) & SUBVOLUME}

    def claim(file: _File, paths: list[str], patch: bool) -> _File:
        want = file.entry.node
        for path in paths:
            have = base.get(path)
            if (have and have.inode not in claimed
                    and _can_become(have, want, patch)
                    and not (remade and remade.intersection(ancestors(path)))):
                claimed.add(have.inode)
                return file._replace(reuse=path)
        return file

    def same_content(file: _File) -> list[str]:
        paths = by_content.get(file.entry.node.content, [])
        while paths and base.nodes[paths[-1]].inode in claimed:
            paths.pop()
        return paths[-1:]

    def unplaced(file: _File) -> bool:
        return file.reuse is None and not file.entry.node.is_dir

    files = [claim(f, f.names, False) for f in files]
    files = [claim(f, same_content(f), False) if unplaced(f) else f
             for f in files]
    return [claim(f, f.names + [plan.origins[name] for name in f.names
                                if name in plan.origins], True)
            if unplaced(f) else f for f in files]


def edits(plan: Plan, base: Tree, root: str, sources: dict[Side, str],
          share: bool = False) -> Iterator[Edit]:
    """`root` and `sources` are where the file systems are mounted.

    With `share`, equal files share their blocks, as those in snapshots do.
    """
    files = _assign(plan, base)
    staying = {name for file in files if file.reuse is not None
               for name in file.names if name in base.nodes
               and base.nodes[name].inode == base.nodes[file.reuse].inode}
    leaving = {path for path in plan.entries
               if path in base.nodes and path not in staying}
    changing = [file for file in files if file.reuse is None
                or not staying.issuperset(file.names)
                or state(base.nodes[file.reuse]) != state(file.entry.node)]

    staging = "/.hybrid-staging"
    while staging in base.nodes or staging in plan.entries:
        staging += "+"
    staged = {file.reuse: f"{staging}/{i}" for i, file in enumerate(changing)
              if file.reuse is not None and staying.isdisjoint(file.names)}

    # Whatever is touched gets its attributes and times set at the end
    final = {file.names[0]: file.entry.node for file in changing}
    folders = {parent(path) for path in leaving} | {
        parent(name) for file in changing for name in file.names
        if name not in staying} | ({""} if staged else set())
    folders |= {folder for path in (*final, *leaving) if share
                for folder in ancestors(path) if folder in base.nodes
                and base.nodes[folder].flags & READ_ONLY}
    losing_a_name = {base.nodes[path].inode for path in leaving}
    for file in files:
        if (file.reuse is not None
                and base.nodes[file.reuse].inode in losing_a_name):
            final[file.names[0]] = file.entry.node
    for folder in folders:
        entry = plan.entries.get(folder)
        if entry or folder not in plan.entries:
            final.setdefault(folder,
                             entry.node if entry else base.nodes[folder])

    for path in sorted({*final, *leaving,
                        *(f.reuse for f in changing if f.reuse is not None)}):
        if path in base.nodes and base.nodes[path].flags & LOCKING_FLAGS:
            yield _edit("unlock", root + path)
    if staged:
        yield _edit("make", root + staging, stat.S_IFDIR, 0, 0)
    for path, parked in staged.items():
        yield _edit("rename", root + path, root + parked)
    for path in sorted(leaving - staged.keys(), reverse=True):
        yield _edit("remove", root + path)

    copied: dict[str, str] = {}

    def twin(node: Node) -> str | None:
        if not share or node.size < SHARED_SIZE or node.flags & NO_COW:
            return None
        path = base.by_content.get(node.content)
        entry = plan.entries.get(path or "")
        if path and (path not in plan.entries or path in staying and entry
                     and entry.node.content == node.content):
            return path
        return copied.get(node.content)

    for names, (node, source), reuse in sorted(changing):
        first = next((name for name in names if name in staying), names[0])
        if reuse is None:
            yield _make(root + first, node)
        elif reuse in staged:
            yield _edit("rename", root + staged[reuse], root + first)
        if node.is_file and (reuse is None
                             or base.nodes[reuse].content != node.content):
            if node.content in plan.texts:
                yield Edit(("write", root + first, plan.texts[node.content]),
                           node.size)
            elif reuse is None and (equal := twin(node)):
                yield _edit("copy", root + equal, root + first)
            else:
                assert source
                copied[node.content] = first
                yield Edit(("copy", sources[source[0]] + source[1],
                            root + first), node.size)
    # Only now does every folder exist
    for names, _, _ in changing:
        first = next((name for name in names if name in staying), names[0])
        for name in names:
            if name != first and name not in staying:
                yield _edit("link", root + first, root + name)

    if staged:
        yield _edit("remove", root + staging)
    for path in sorted(final, reverse=True):
        yield set_attributes(root + path, final[path])
        # After this, ntfs-3g cannot reach the file until it is mounted again
        if reparse := dict(final[path].xattrs).get(NTFS_REPARSE):
            yield _edit("xattr", root + path, NTFS_REPARSE,
                        bytes.fromhex(reparse))
