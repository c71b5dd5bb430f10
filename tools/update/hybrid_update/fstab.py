# SPDX-License-Identifier: GPL-2.0-or-later
"""Works out where a base, and a guest, mount their file systems."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .disks import unescape
from .errors import Refused
from .listing import subvolume_of
from .merge.mounts import is_under
from .merge.system import System
from .merge.tree import SUBVOLUME, Side, Tree, decode
from .merge.trees import SETTLING_RULES
from .partitions import Partition

FSTAB = "/etc/fstab"
# Without the new base's version of these, an update is none
VITAL = ("/boot", "/etc", "/usr/bin", "/usr/lib", "/var/lib/dpkg",
         "/var/lib/rpm")


class Line(NamedTuple):
    device: str
    point: str                  # "" is the root
    options: str


def parse(text: str) -> list[Line]:
    lines = ([word.replace('"', "").replace("\\040", " ")
              for word in line.split()] for line in text.splitlines())
    return [Line(words[0], words[1].rstrip("/"), "".join(words[3:4]))
            for words in lines if len(words) > 1 and words[1].startswith("/")
            and not words[0].startswith("#")]


def names(partition: Partition, line: Line) -> bool:
    fields = partition.fields
    tags = {"UUID": partition.uuid, "LABEL": partition.label,
            "PARTUUID": partition.table_uuid,
            "PARTLABEL": unescape(fields.get("name", "").strip('"'))}
    specs = {spec for key, name in tags.items() if name for spec in (
        f"{key}={name}", f"/dev/disk/by-{key.lower()}/{name}")}
    if not partition.pieces:
        return line.device in specs or bool(re.fullmatch(
            rf"/dev/((s|v|h|xv)da|nvme0n1p){partition.number or ''}",
            line.device))
    mapped = "-".join(fields[key].replace("-", "--")
                      for key in ("group", "volume"))
    return line.device in {
        *specs, f"/dev/{fields['group']}/{fields['volume']}",
        f"/dev/mapper/{mapped}", f"/dev/disk/by-id/dm-name-{mapped}",
        f"/dev/disk/by-id/dm-uuid-LVM-{fields['id']}"}


class Files(NamedTuple):
    """One file system of a base."""

    tree: Tree
    default: str                # the subvolume that is mounted unless told
    read: Callable[[str], str]

    @property
    def subvolumes(self) -> list[str]:
        """The nearest to the top come first."""
        return sorted((path for path, node in self.tree.nodes.items()
                       if node.flags & SUBVOLUME),
                      key=lambda path: (path.count("/"), path))

    def folder(self, line: Line) -> str:
        if found := re.search(r"(?:^|,)subvol=([^,]*)", line.options):
            return f"/{found[1].strip('/')}".rstrip("/")
        if found := re.search(r"(?:^|,)subvolid=(\d+)", line.options):
            return next((path for path in self.subvolumes if int(found[1])
                         == subvolume_of(self.tree.nodes[path].inode)), "")
        return self.default

    def root(self) -> tuple[str, list[Line]] | None:
        """A snapshot has a copy of fstab, which names another subvolume."""
        found = []
        for folder in dict.fromkeys([self.default, *self.subvolumes]):
            node = self.tree.get(folder + FSTAB)
            if node or self.tree.get(f"{folder}/etc/passwd"):
                lines = parse(self.read(folder + FSTAB)
                              ) if node and node.is_text else []
                if any(not line.point and self.folder(line) == folder
                       for line in lines):
                    return folder, lines
                found.append((folder, lines))
        return found[0] if found else None


def place(partitions: list[Partition], systems: dict[int, Files]
          ) -> list[Partition]:
    """Returns them with their mount points."""
    roots = {number: root for number, files in systems.items()
             if (root := files.root())}
    lines: list[Line] = next((each for _, each in roots.values() if each), [])
    placed = []
    for each in partitions:
        files = systems.get(each.number)
        own = [line for line in lines if names(each, line)]
        folders = {line.point: files.folder(line) if files else ""
                   for line in (own if each.fs == "btrfs" else own[:1])}
        if each.number in roots:
            folders = (folders if each.fs == "btrfs" else {}) | {
                "": roots[each.number][0]}
        placed.append(each._replace(
            mount=min(folders, key=len) if folders else None, folders=folders,
            options=own[0].options if own else ""))
    return placed


def check_own_mounts(system: System) -> None:
    """What the guest moved elsewhere is out of the new base's reach."""
    if not system.changed(Side.GUEST, FSTAB):
        return
    old, mine = (parse(decode(text)) for text in system.read(
        [(Side.OLD, FSTAB), (Side.GUEST, FSTAB)]))
    known = {"", *(line.point for line in old)}
    for _, point, options in (each for each in mine
                              if each.point not in known):
        if "subvolid=" in options and any(
                node and node.flags & SUBVOLUME and not part.base.old.get(path)
                for part in system.parts
                for path, node in part.changes.items()):
            raise Refused(f"the guest mounts {point} by subvolid=, and its "
                          "subvolumes would get new ids; use subvol= alone")
        hidden = [path for path in system.changed(Side.BASE, f"{point}/**")
                  if (node := system.result(path)) and not node.is_dir
                  and system.rule(path).action not in SETTLING_RULES]
        if hidden and any(is_under(path, point) for path in VITAL):
            raise Refused(f"the guest has a file system of its own for {point}"
                          ", which would hide the new base's changes")
        if hidden:
            system.tell("note", point, "the guest mounts something here, "
                        f"which hides {len(hidden)} files that the base "
                        f"changed, such as {hidden[0]}")
