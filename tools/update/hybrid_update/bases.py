# SPDX-License-Identifier: GPL-2.0-or-later
"""What a base holds, worked out once and kept in a cache."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from .agent import Progress
from .disks import Drive, FileSystem, Shape, unescape
from .files import write_atomically
from .layout import FAMILIES, Disk, Partition, match_partitions
from .listing import InodeMap, Listing, Storage
from .merge.plan import Step
from .merge.tree import BaseChange, Node, Tree, decode, meaning, state
from .scan import Scanner

CACHE_VERSION = 2


@dataclass
class Contents:
    disk: Disk
    # By partition number
    shapes: dict[int, Shape]
    listings: dict[int, Listing]
    parent: str | None = None   # the identity of the base it was made from


def _mount_point(partition: Partition, fstab: str) -> str | None:
    names = {"UUID": partition.uuid, "LABEL": partition.label,
             "PARTUUID": partition.table_uuid,
             "PARTLABEL": unescape(
                 partition.fields.get("name", "").strip('"'))}
    specs = {spec for key, name in names.items() if name for spec in (
        f"{key}={name}", f"/dev/disk/by-{key.lower()}/{name}")}
    device = rf"/dev/((s|v|h|xv)da|nvme0n1p){partition.number or ''}"
    for line in fstab.splitlines():
        words = [word.replace('"', "").replace("\\040", " ")
                 for word in line.split()]
        if len(words) > 1 and words[1].startswith("/") and (
                words[0] in specs or re.fullmatch(device, words[0])):
            return words[1].rstrip("/")
    return None


def survey(drive: Drive, name: str, parent: str | None,
           progress: Progress) -> Contents:
    disk = drive.read_layout()
    shapes, listings, fstab = {}, {}, ""
    for partition in disk.partitions:
        if partition.fs not in FAMILIES:
            continue
        fs = FileSystem(drive, partition)
        shape = shapes[partition.number] = fs.recover(name)
        with fs.mounted() as root:
            listing = listings[partition.number] = Scanner(
                drive.appliance.agent, root, shape.inodes, progress).listing()
            if (node := listing.tree.get("/etc/fstab")) and node.is_text:
                fstab = fstab or decode(drive.appliance.agent.run(
                    [("read", f"{root}/etc/fstab")])[0][0])

    def mount(partition: Partition) -> str | None:
        listing = listings.get(partition.number)
        if listing and any(map(listing.tree.get,
                               ("/etc/fstab", "/etc/passwd"))):
            return ""
        return _mount_point(partition, fstab)

    return Contents(disk._replace(partitions=[
        each._replace(mount=mount(each)) for each in disk.partitions]),
        shapes, listings, parent)


class Upgrade:
    """How a new base differs from an old one; shared by all their guests."""

    def __init__(self, old: Contents, new: Contents, related: bool,
                 same_bytes: Callable[[int, int], bool]) -> None:
        """`same_bytes` compares the two disks from a start to an end."""
        self.old, self.new = old, new
        self._same_bytes = cache(same_bytes)
        self.matches = match_partitions(old.disk, new.disk, related)
        self.files = {
            number: BaseChange(old.listings[number].tree,
                               new.listings[match.number].tree, related)
            for number, match in self.matches.items()
            if number in old.listings and match.number in new.listings}

    def changed(self, old: Partition) -> bool:
        """Whether the new base changed a partition that both have."""
        if old.fs == "swap" or old.is_extended or old.is_loader:
            return False
        if change := self.files.get(old.number):
            return any(state(change.old.get(path)) != state(node)
                       for path, node in change.changes.items())
        new = self.matches[old.number]
        return ((new.start, new.size) != (old.start, old.size)
                or not self._same_bytes(old.start, old.end))

    def prefix(self, partition: Partition) -> str:
        """What goes before a path on one of the old base's file systems."""
        if partition.mount is not None:
            return partition.mount
        return f"{partition.name}:" if len(self.old.listings) > 1 else ""

    def steps(self) -> list[Step]:
        """The base's list of changes."""
        return [
            Step("change" if before and node else "add" if node else "delete",
                 self.prefix(partition) + path or "/")
            for partition in self.old.disk.partitions
            if (files := self.files.get(partition.number))
            for path, node in sorted(files.changes.items())
            if meaning(before := files.old.get(path)) != meaning(node)]


def _dump(contents: Contents) -> object:
    return [contents.disk, contents.parent, [
        [number, contents.shapes[number], listing.tree.nodes,
         list(listing.storage.items())]
        for number, listing in contents.listings.items()]]


def _load(data: Any) -> Contents:
    (size, table, partitions, loader), parent, systems = data
    contents = Contents(Disk(size, table, [Partition(*p) for p in partitions],
                             loader), {}, {}, parent)
    xattrs = Node._fields.index("xattrs")
    for number, (fs_size, boot, inodes, settings), nodes, storage in systems:
        for fields in nodes.values():
            fields[xattrs] = tuple(map(tuple, fields[xattrs]))
        shape = Shape(fs_size, boot, inodes and InodeMap(*inodes), settings)
        contents.shapes[number] = shape
        contents.listings[number] = Listing(
            Tree({path: Node(*fields) for path, fields in nodes.items()}),
            {inode: Storage(*fields) for inode, fields in storage},
            shape.inodes)
    return contents


def default_cache_folder() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder, "qemu-hybrid/listings")
    home = Path.home() / ".cache" if os.geteuid() else Path("/var/cache")
    return home / "qemu-hybrid/listings"


class Cache:
    """A missing or damaged entry only costs the time to work it out again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, Contents] = {}

    def _path(self, identity: str) -> Path:
        return self.folder / f"{identity}.v{CACHE_VERSION}.json.gz"

    def get(self, identity: str) -> Contents | None:
        if identity not in self._loaded:
            try:
                with self._path(identity).open("rb") as file:
                    # A forged listing would decide what guests lose
                    if os.fstat(file.fileno()).st_uid not in (0, os.geteuid()):
                        return None
                    data = json.loads(gzip.decompress(file.read()))
                self._loaded[identity] = _load(data)
            except (OSError, EOFError, zlib.error, ValueError, TypeError):
                return None
        return self._loaded[identity]

    def descends(self, contents: Contents, ancestor: str) -> bool:
        """As far as the versions in between have been listed."""
        seen = set()
        while contents.parent and contents.parent not in seen:
            seen.add(contents.parent)
            if contents.parent == ancestor:
                return True
            contents = self.get(contents.parent) or contents
        return False

    def put(self, identity: str, contents: Contents) -> None:
        self._loaded[identity] = contents
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path(identity), gzip.compress(
            json.dumps(_dump(contents)).encode(), 3))
