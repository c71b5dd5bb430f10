# SPDX-License-Identifier: GPL-2.0-or-later
"""Btrfs, with all of its subvolumes as one tree."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

from ..disks import pairs
from ..errors import Refused
from ..listing import Listing, subvolume_of
from ..merge.tree import SUBVOLUME
from .common import DEFAULT_SUBVOLUME, FileSystem, Settings, Shape, Wishes


class Btrfs(FileSystem):
    # The kernel takes devices with one UUID for parts of one file system
    MOUNT = ("btrfs device scan --forget >/dev/null 2>&1 || true; "
             "mount -t btrfs -o {mode},noatime,subvolid=5,skip_balance")
    SET_LABEL = "btrfs filesystem label -- {device} {label}"
    GROW = "btrfs filesystem resize max {root}"
    ADVICE = ("if it spans several devices it cannot be merged; else check it "
              "with `btrfs check`")
    SHARES_BLOCKS = True
    LIMITS = {"limit of subvolume ": (),
              "exclusive limit of subvolume ": ("-e",)}

    def _mount(self, mode: str) -> str:
        compress = re.findall(r"compress(?:-force)?(?:=[\w:]+)?",
                              self.partition.options)
        return super()._mount(",".join([mode, *compress]))

    @contextmanager
    def mounted(self, writable: bool = False) -> Iterator[str]:
        """A version that is only read gets a UUID of its own first."""
        if self.drive.is_scratch and self.device not in self.drive.disguised:
            self.appliance.sh(f"{self._mount('ro')}; umount {self.root}; "
                              f"btrfstune -f -m {self.device}")
            self.drive.disguised.add(self.device)
        with super().mounted(writable) as root:
            yield root

    def _shape(self) -> Shape:
        inspect = "btrfs inspect-internal"
        size, text = self._replay(
            f"{inspect} dump-super {self.device}",
            f"echo @@; btrfs subvolume get-default {self.root}; echo @@; "
            f"btrfs subvolume list {self.root}; echo @@; "
            f"btrfs qgroup show -re --raw {self.root} 2>/dev/null || true; "
            f"echo @@; {inspect} dump-tree -t chunk {self.device} | "
            "grep -E 'CHUNK_ITEM|length| offset'")
        head, default, subvolumes, groups, tree = text.split("@@\n")
        facts = pairs(head, "\t")
        if facts["num_devices"] != "1":
            raise Refused(f"{self._name} spans several devices")
        chunks, profiles = [], {}
        for address, length, use, profile, stripes in re.findall(
                r"CHUNK_ITEM (\d+)\).*\s+length (\d+) .* type (\w+)\|?(.*)"
                r"((?:\s+stripe .*)+)", tree):
            chunks += [(int(address), int(offset), int(length))
                       for offset in re.findall(r"offset (\d+)", stripes)]
            profiles[f"{use.lower()} profile"] = profile or "single"
        return Shape(size, settings={
            DEFAULT_SUBVOLUME: "".join(f"/{path}" for path in re.findall(
                r" path (.*)", default)) or "/",
            **profiles, **self._limits(subvolumes, groups)},
            generation=int(facts["generation"]), chunks=chunks)

    def _limits(self, subvolumes: str, groups: str) -> Settings:
        paths = {"5": "", **dict(re.findall(r"(?m)^ID (\d+) .*? path (.*)",
                                            subvolumes))}
        settings = {}
        for level, id_, *limits in re.findall(
                r"(?m)^(\d+)/(\d+) +\d+ +\d+ +(\S+) +(\S+)", groups):
            settings["quota groups"] = "on"
            if level != "0":
                settings[f"quota group {level}/{id_}"] = " ".join(limits)
            elif id_ in paths:
                settings |= {f"{key}/{paths[id_]}": limit for key, limit
                             in zip(self.LIMITS, limits) if limit != "none"}
        return settings

    def touched(self, old: Shape, before: Listing) -> set[int]:
        roots = {node.inode for node in before.tree.nodes.values()
                 if node.flags & SUBVOLUME}
        return roots.union(*(map(int, record) for record in
                             self.appliance.agent.run(
            ("touched", self.root, subvolume_of(inode), old.generation)
            for inode in roots)))

    def complete(self, settings: Settings, wishes: Wishes) -> None:
        if not wishes:
            return
        with self.mounted(writable=True):
            if "quota groups" in wishes:
                self._attempt("btrfs", "quota", "enable" if wishes[
                    "quota groups"] else "disable", self.root)
                self._attempt("btrfs", "quota", "rescan", "-W", self.root)
            for key, value in wishes.items():
                kind, _, path = key.partition("/")
                if key == DEFAULT_SUBVOLUME:
                    self._on_subvolume(value or "/", "subvolume",
                                       "set-default")
                elif kind in self.LIMITS:
                    self._on_subvolume(f"/{path}", "qgroup", "limit",
                                       *self.LIMITS[kind], value or "none")

    def _on_subvolume(self, path: str, *command: str) -> None:
        """No link of the guest's may lead the command to another disk."""
        quoted = shlex.quote(self.root + path.rstrip("/"))
        self.appliance.sh(f'[ "$(realpath {quoted})" != {quoted} ] || '
                          f"btrfs {shlex.join(command)} {quoted} || true")
