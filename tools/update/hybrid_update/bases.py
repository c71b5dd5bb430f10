# SPDX-License-Identifier: GPL-2.0-or-later
"""What a base holds, worked out once and kept in a cache."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .agent import Progress
from .disks import Drive, FileSystem, Shape, unescape
from .files import write_atomically
from .layout import FAMILIES, Disk, Partition, match_partitions
from .listing import InodeMap, Listing, Storage
from .merge.plan import Step
from .merge.tree import BaseChange, Node, Tree, decode, meaning, state
from .ranges import Ranges
from .scan import Scanner

CACHE_VERSION = 1


@dataclass
class Contents:
    disk: Disk
    # By partition number
    shapes: dict[int, Shape]
    listings: dict[int, Listing]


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


def survey(drive: Drive, name: str, progress: Progress,
           origin: tuple[Contents, Callable[[], Ranges]] | None) -> Contents:
    """`origin` is a base that this one lies on, and what was written since."""
    disk = drive.read_layout()
    systems = [FileSystem(drive, each) for each in disk.partitions
               if each.fs in FAMILIES]
    shapes = {fs.partition.number: fs.recover(name) for fs in systems}
    written = origin[1]() if origin else Ranges()
    earlier = {(p.start, p.fs, p.uuid): origin[0].listings.get(p.number)
               for p in origin[0].disk.partitions} if origin else {}

    listings, fstab = {}, ""
    for fs in systems:
        partition = fs.partition
        inodes = shapes[partition.number].inodes
        before = earlier.get((partition.start, partition.fs, partition.uuid))
        with fs.mounted() as root:
            scanner = Scanner(drive.appliance.agent, root, inodes, progress)
            listing = listings[partition.number] = scanner.since(
                before, written.relative_to(partition.start, partition.end)
            ).applied_to(before, inodes) if before else scanner.listing()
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
        shapes, listings)


class Upgrade:
    """How a new base differs from an old one; shared by all their guests."""

    def __init__(self, old: Contents, new: Contents,
                 written: Ranges | None) -> None:
        """`written` is known only if the new base lies on the old."""
        self.old, self.new = old, new
        related = written is not None
        self.matches = match_partitions(old.disk, new.disk, related)
        self.files = {
            number: BaseChange(old.listings[number].tree,
                               new.listings[match.number].tree, related)
            for number, match in self.matches.items()
            if number in old.listings and match.number in new.listings}
        self.changed_partitions = {
            each.number for each in old.disk.partitions
            if each.number in self.matches and self._changed(each, written)}

    def _changed(self, old: Partition, written: Ranges | None) -> bool:
        if old.fs == "swap" or old.is_extended or old.is_loader:
            return False
        if change := self.files.get(old.number):
            return any(state(change.old.get(path)) != state(node)
                       for path, node in change.changes.items())
        return written is None or bool(written.within(old.start, old.end))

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
    return [contents.disk, [
        [number, contents.shapes[number], listing.tree.nodes,
         list(listing.storage.items())]
        for number, listing in contents.listings.items()]]


def _load(data: Any) -> Contents:
    (size, table, partitions, loader), systems = data
    contents = Contents(Disk(size, table, [Partition(*p) for p in partitions],
                             loader), {}, {})
    xattrs = Node._fields.index("xattrs")
    for number, (fs_size, boot, inodes), nodes, storage in systems:
        for fields in nodes.values():
            fields[xattrs] = tuple(map(tuple, fields[xattrs]))
        shape = Shape(fs_size, boot, inodes and InodeMap(*inodes))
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

    def put(self, identity: str, contents: Contents) -> None:
        self._loaded[identity] = contents
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path(identity), gzip.compress(
            json.dumps(_dump(contents)).encode(), 3), 0o600)
