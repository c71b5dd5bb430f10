# SPDX-License-Identifier: GPL-2.0-or-later
"""A disk, its partitions and its logical volumes, as plain values."""

from collections.abc import Callable
from typing import NamedTuple

from . import lvm
from .ranges import Placement, Range

SECTOR = 512
GPT_SIZE = 34 * SECTOR
BOOT_CODE_SIZE = 440
MIB = 1 << 20
# Logical volumes are numbered from here on
FIRST_LOGICAL = 100000

BIOS_BOOT = "21686148-6449-6E6F-744E-656564454649"
EFI_SYSTEM = ("C12A7328-F81F-11D2-BA4B-00A0C93EC93B", "ef")
EXTENDED = ("5", "f", "85")
PHYSICAL_VOLUME = "LVM2_member"
FAMILIES = {"ext2": "unix", "ext3": "unix", "ext4": "unix", "xfs": "unix",
            "btrfs": "btrfs", "ntfs": "ntfs", "vfat": "fat"}
NAMES = {PHYSICAL_VOLUME: "an LVM physical volume", "crypto_LUKS": "LUKS data",
         "linux_raid_member": "a RAID member", "": "data of an unknown kind"}


class Partition(NamedTuple):
    """Or a logical volume, which has `pieces` and no start of its own."""

    number: int                 # 0 is a whole disk without a table
    start: int
    size: int
    fields: dict[str, str]      # the rest of its line in `sfdisk --dump`
    fs: str = ""
    uuid: str = ""
    label: str = ""
    mount: str | None = None    # "" is the root
    # From each mount point to the folder that is mounted; Btrfs has several
    folders: dict[str, str] = {}
    options: str = ""           # from fstab
    # A partition, its start, and a start and size within it
    pieces: list[tuple[int, int, int, int]] = []
    remark: str = ""            # on why its contents cannot be merged

    @property
    def end(self) -> int:
        return self.start + self.size

    @property
    def placement(self) -> Placement:
        """From offsets within it to offsets on the disk."""
        return Placement.in_a_row(
            [(origin + start, size) for _, origin, start, size in self.pieces]
            or [(self.start, self.size)])

    @property
    def name(self) -> str:
        if self.pieces:
            return f"volume {self.fields['group']}/{self.fields['volume']}"
        return f"partition {self.number}" if self.number else "the disk"

    @property
    def contents(self) -> str:
        return f"{NAMES.get(self.fs, self.fs)} {self.remark}".rstrip()

    @property
    def table_uuid(self) -> str:
        return self.fields.get("uuid", "").lower()

    @property
    def is_extended(self) -> bool:
        return self.fields.get("type") in EXTENDED

    @property
    def is_loader(self) -> bool:
        return self.fields.get("type") == BIOS_BOOT


class Disk(NamedTuple):
    size: int
    table: dict[str, str]       # the header of `sfdisk --dump`, if any
    partitions: list[Partition]
    loader: str = ""            # a digest of `loader_ranges`
    groups: list[str] = []      # LVM's text for those that can be merged
    logical: list[Partition] = []

    @property
    def everything(self) -> list[Partition]:
        return self.partitions + self.logical

    @property
    def kind(self) -> str:
        return self.table.get("label", "no partition table")

    @property
    def usable_end(self) -> int:
        return self.size - (GPT_SIZE if self.kind == "gpt" else 0)

    @property
    def loader_ranges(self) -> list[Range]:
        if not self.table or not self.partitions:
            return []
        entries = int(self.table.get("table-length", 128))
        gap = 2 * SECTOR + 128 * entries if self.kind == "gpt" else SECTOR
        return [(0, BOOT_CODE_SIZE),
                (gap, max(gap, min(each.start for each in self.partitions))),
                *((p.start, p.end) for p in self.partitions if p.is_loader)]

    def group_on(self, number: int) -> lvm.Group | None:
        return next((group for group in map(lvm.parse, self.groups)
                     if number in group.physical), None)

    def volume(self, group: lvm.Group, name: str, number: int) -> Partition:
        """What is known of a logical volume without looking into it."""
        starts = {each.number: each.start for each in self.partitions}
        volume = group.logical[name]
        pieces = [(run.partition, starts[run.partition], *group.place(run))
                  for run in volume.runs]
        ids = group.fields["id"] + volume.fields["id"]
        return Partition(
            number, 0, sum(piece[-1] for piece in pieces),
            {"group": group.name, "volume": name,
             "id": ids.replace('"', "").replace("-", "")}, pieces=pieces)


def _match(old: list[Partition], new: list[Partition],
           by_place: Callable[[Partition], object]) -> dict[int, Partition]:
    keys: list[Callable[[Partition], object]] = [
        lambda p: p.mount, lambda p: p.uuid or None, lambda p: p.label or None,
        by_place, lambda p: FAMILIES.get(p.fs, p.fs or p.fields.get("type"))]
    matches: dict[int, Partition] = {}
    for key in keys:
        mine = [p for p in old if p.number not in matches]
        theirs = [p for p in new if p not in matches.values()]
        for partition in mine:
            same, found = ([p for p in each if key(p) == key(partition)]
                           for each in (mine, theirs))
            if (key(partition) is not None and len(same) == len(found) == 1
                    and (partition.mount == found[0].mount
                         or None in (partition.mount, found[0].mount))):
                matches[partition.number] = found[0]
    return matches


def match_partitions(old: Disk, new: Disk,
                     related: bool) -> dict[int, Partition]:
    """Maps the old base's numbers to the new base's partitions and volumes."""
    def shape(disk: Disk) -> list[tuple[int, str]]:
        return [(p.number, FAMILIES.get(p.fs, p.fs)) for p in disk.partitions]

    by_number = related or shape(old) == shape(new)
    return (_match(old.partitions, new.partitions,
                   lambda p: p.number if by_number else None)
            | _match(old.logical, new.logical, lambda p: p.fields["volume"]))
