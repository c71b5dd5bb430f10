# SPDX-License-Identifier: GPL-2.0-or-later
"""What a base holds, worked out once and kept in a cache."""

import gzip
import json
import os
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from . import fstab
from .agent import Progress
from .disks import Drive
from .files import write_atomically
from .filesystems import file_system
from .filesystems.common import DEFAULT_SUBVOLUME, Shape
from .listing import InodeMap, Listing, Storage
from .merge.mounts import Mounts
from .merge.plan import Step
from .merge.tree import BaseChange, Node, Tree, decode, meaning, state
from .partitions import FAMILIES, Disk, Partition, match_partitions
from .ranges import Ranges
from .scan import Scanner

CACHE_VERSION = 3


@dataclass
class Contents:
    disk: Disk
    # By partition number
    shapes: dict[int, Shape]
    listings: dict[int, Listing]
    parent: str | None = None   # the identity of the base it was made from


def survey(drive: Drive, name: str, parent: str | None,
           progress: Progress) -> Contents:
    def read(root: str, path: str) -> str:
        return decode(agent.run([("read", root + path)])[0][0])

    agent, disk = drive.appliance.agent, drive.read_layout()
    shapes, listings, systems = {}, {}, {}
    with ExitStack() as mounts:
        for partition in disk.everything:
            if partition.fs not in FAMILIES:
                continue
            number, system = partition.number, file_system(drive, partition)
            shape = shapes[number] = system.recover(name)
            root = mounts.enter_context(system.mounted())
            listings[number] = Scanner(agent, root, shape.inodes,
                                       progress).listing()
            systems[number] = fstab.Files(
                listings[number].tree,
                shape.settings.get(DEFAULT_SUBVOLUME, "").rstrip("/"),
                partial(read, root))
        placed = fstab.place(disk.everything, systems)
    count = len(disk.partitions)
    return Contents(disk._replace(partitions=placed[:count],
                                  logical=placed[count:]),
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
        return (new.placement.pieces != old.placement.pieces or not all(
            self._same_bytes(*each)
            for each in old.placement.outward(Ranges([(0, old.size)]))))

    def mounts(self, partition: Partition) -> Mounts:
        """Of one of the old base's file systems."""
        alone = len(self.old.listings) == 1
        return Mounts(partition.folders, "" if alone else f"{partition.name}:")

    def steps(self) -> list[Step]:
        """The base's list of changes."""
        return [
            Step("change" if before and node else "add" if node else "delete",
                 self.mounts(partition).shown(path))
            for partition in self.old.disk.everything
            if (files := self.files.get(partition.number))
            for path, node in sorted(files.changes.items())
            if meaning(before := files.old.get(path)) != meaning(node)]


def _dump(contents: Contents) -> object:
    return [contents.disk, contents.parent, [
        [number, contents.shapes[number], listing.tree.nodes,
         list(listing.storage.items())]
        for number, listing in contents.listings.items()]]


def _load(data: Any) -> Contents:
    disk, parent, systems = Disk(*data[0]), data[1], data[2]
    contents = Contents(disk._replace(
        partitions=[Partition(*each) for each in disk.partitions],
        logical=[Partition(*each) for each in disk.logical]), {}, {}, parent)
    xattrs = Node._fields.index("xattrs")
    for number, facts, nodes, storage in systems:
        for fields in nodes.values():
            fields[xattrs] = tuple(map(tuple, fields[xattrs]))
        shape = Shape(*facts)
        shape = shape._replace(inodes=shape.inodes and InodeMap(*shape.inodes))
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
