# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of a disk's partitions and boot loader, without I/O.

The result starts as the new base's disk.  File systems that we know are
merged by files; anything else is taken whole from the side that changed it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from .errors import Refused
from .merge.plan import Step
from .merge.records import Chooser
from .merge.tree import Side
from .ranges import Range, Ranges

SECTOR = 512
GPT_SIZE = 34 * SECTOR
BOOT_CODE_SIZE = 440
SWAP_HEADER_SIZE = 65536
MIB = 1 << 20

BIOS_BOOT = "21686148-6449-6E6F-744E-656564454649"
EXTENDED = ("5", "f", "85")
FAMILIES = {"ext2": "unix", "ext3": "unix", "ext4": "unix", "xfs": "unix",
            "ntfs": "ntfs", "vfat": "fat"}
NAMES = {"LVM2_member": "an LVM physical volume", "crypto_LUKS": "LUKS data",
         "linux_raid_member": "a RAID member", "": "data of an unknown kind"}


class Partition(NamedTuple):
    number: int                 # 0 is a whole disk without a table
    start: int
    size: int
    fields: dict[str, str]      # the rest of its line in `sfdisk --dump`
    fs: str = ""
    uuid: str = ""
    label: str = ""
    mount: str | None = None    # "" is the root

    @property
    def end(self) -> int:
        return self.start + self.size

    @property
    def name(self) -> str:
        return f"partition {self.number}" if self.number else "the disk"

    @property
    def contents(self) -> str:
        return NAMES.get(self.fs, self.fs)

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


class Volume(NamedTuple):
    """A file system to merge by files."""

    old: Partition
    guest: Partition
    base: Partition
    label: str


@dataclass
class LayoutPlan:
    disk: Disk
    volumes: list[Volume] = field(default_factory=list)
    copies: list[Range] = field(default_factory=list)   # from the guest
    uuids: dict[str, str] = field(default_factory=dict)  # old to new
    steps: list[Step] = field(default_factory=list)


def match_partitions(old: Disk, new: Disk,
                     related: bool) -> dict[int, Partition]:
    """Maps the old base's partition numbers to the new base's partitions."""
    def shape(disk: Disk) -> list[tuple[int, str]]:
        return [(p.number, FAMILIES.get(p.fs, p.fs)) for p in disk.partitions]

    by_number = related or shape(old) == shape(new)
    keys: list[Callable[[Partition], object]] = [
        lambda p: p.mount, lambda p: p.uuid or None, lambda p: p.label or None,
        lambda p: p.number if by_number else None,
        lambda p: FAMILIES.get(p.fs, p.fs or p.fields.get("type"))]
    matches: dict[int, Partition] = {}
    for key in keys:
        mine = [p for p in old.partitions if p.number not in matches]
        theirs = [p for p in new.partitions if p not in matches.values()]
        for partition in mine:
            same, found = ([p for p in each if key(p) == key(partition)]
                           for each in (mine, theirs))
            if (key(partition) is not None and len(same) == len(found) == 1
                    and (partition.mount == found[0].mount
                         or None in (partition.mount, found[0].mount))):
                matches[partition.number] = found[0]
    return matches


@dataclass
class LayoutMerge:
    old: Disk
    guest: Disk
    base: Disk
    matches: dict[int, Partition]
    written: Ranges             # by the guest
    changed_by_base: Callable[[Partition], bool]
    prefer: Side | None = None

    def run(self) -> LayoutPlan:
        self._check()
        self.chooser = Chooser(self.prefer or Side.GUEST)
        self.result = {each.number: each for each in self.base.partitions}
        table = dict(self.base.table)
        if self.guest.table.get("label-id") != self.old.table.get("label-id"):
            if self.base.kind == self.guest.kind:
                table["label-id"] = self.guest.table["label-id"]
        self.plan = LayoutPlan(
            Disk(max(self.guest.size, self.base.size), table, []))

        added = {each.number: each for each in self.guest.partitions}
        for old in self.old.partitions:
            mine = added.get(old.number)
            if mine and (mine.start, mine.fs, mine.uuid) == (
                    old.start, old.fs, old.uuid):
                self._kept(old, added.pop(old.number))
            else:
                self._removed(old, mine)
        for mine in added.values():
            self._added(mine)
        self._loader()
        self._finish()
        return self.plan

    def _check(self) -> None:
        if self.guest.kind != self.old.kind:
            raise Refused(f"the guest changed the disk from {self.old.kind} "
                          f"to {self.guest.kind}")
        if self.guest.kind not in ("dos", "gpt") and self.guest.table:
            raise Refused(f"the disk has a {self.guest.kind} partition table")
        for each in self.guest.partitions:
            if each.fs == "swsuspend":
                raise Refused(f"the guest is hibernated to {each.name}; "
                              "resume it and shut it down")
        for each in self.old.partitions + self.base.partitions:
            if each.fs == "linux_raid_member":
                raise Refused(f"{each.name} of the base is a RAID member")

    def _step(self, action: str, where: str, detail: str) -> None:
        self.plan.steps.append(Step(action, where, detail))

    def _kept(self, old: Partition, mine: Partition) -> None:
        theirs = self.matches.get(old.number)
        written = bool(self.written.within(mine.start, mine.end)) and not (
            old.fs == "swap" or old.is_extended or old.is_loader)
        if not theirs:
            if written or mine.size != old.size:
                raise Refused(f"the guest changed {old.name} ({old.contents}),"
                              " and the new base has none to match it")
            return
        if mine.size < old.size and not old.is_extended:
            raise Refused(f"the guest shrank {old.name}")
        for was, now in ((old.uuid, theirs.uuid),
                         (old.table_uuid, theirs.table_uuid)):
            if was and now and was != now:
                self.plan.uuids[was] = now

        result = theirs
        if self.base.kind == self.old.kind:
            result = result._replace(fields=self.chooser.records(
                f"{old.name}'s", old.fields, mine.fields, theirs.fields))
        if mine.size > max(old.size, theirs.size):
            room = self.plan.disk.usable_end - theirs.start
            result = result._replace(size=min(mine.size, room))
            self._step("grow", old.name, f"to {result.size // MIB} MiB")
        self.result[theirs.number] = result

        if old.fs == "swap" and mine.size != old.size:
            self._take_whole(old, mine)
        elif written and old.fs in FAMILIES:
            if FAMILIES[old.fs] != FAMILIES.get(theirs.fs):
                raise Refused(f"{old.name} holds {old.fs} in the guest and "
                              f"{theirs.contents} in the new base")
            label = self.chooser.pick(f"{old.name}'s label", old.label,
                                      mine.label, theirs.label)
            self.plan.volumes.append(Volume(old, mine, theirs, label))
        elif written:
            self._take_whole(old, mine)

    def _take_whole(self, old: Partition, mine: Partition) -> None:
        if (self.changed_by_base(old)
                or self.matches[old.number].start != mine.start):
            raise Refused(f"{old.name} holds {old.contents}, which both sides "
                          "changed and which cannot be merged")
        self._copy(mine)

    def _copy(self, mine: Partition) -> None:
        if not mine.is_extended:
            size = SWAP_HEADER_SIZE if mine.fs == "swap" else mine.size
            self.plan.copies.append((mine.start, mine.start + size))
        self._step("copy", mine.name, f"{mine.contents}, as the guest has it")

    def _removed(self, old: Partition, mine: Partition | None) -> None:
        theirs = self.matches.get(old.number)
        if theirs and self.changed_by_base(old):
            what = ("deleted" if not mine else "moved"
                    if mine.start != old.start else
                    "reformatted, or gave a new UUID to,")
            raise Refused(f"the guest {what} {old.name} ({old.contents}), "
                          "which the new base changed")
        if theirs:
            del self.result[theirs.number]
        if not mine:
            self._step("delete", old.name, old.contents)

    def _added(self, mine: Partition) -> None:
        if mine.number in self.result or self.base.kind != self.guest.kind:
            raise Refused(f"the guest added {mine.name}, for which the new "
                          "base's partition table has no place")
        self.result[mine.number] = mine
        self._copy(mine)

    def _loader(self) -> None:
        old, mine, theirs = self.old, self.guest, self.base
        if self.chooser.pick("the boot loader", old.loader, mine.loader,
                             theirs.loader) == theirs.loader:
            return
        result = self.plan.disk._replace(partitions=list(self.result.values()))
        if mine.loader_ranges == result.loader_ranges:
            self.plan.copies += mine.loader_ranges
            self._step("copy", "the boot loader", "as the guest has it")
        elif self.prefer or theirs.loader == old.loader:
            raise Refused("the guest installed a boot loader, for which the "
                          "new base's layout has no place")

    def _finish(self) -> None:
        disk = self.plan.disk
        disk.partitions.extend(p for _, p in sorted(self.result.items()))
        for a, b in combinations(disk.partitions, 2):
            if (max(a.start, b.start) < min(a.end, b.end)
                    and not (a.is_extended and b.number > 4)):
                raise Refused(f"{a.name} and {b.name} would overlap: the "
                              "guest and the new base both use that space")
        for clash in self.chooser.clashes:
            if self.prefer:
                self._step("settle", "the disk", f"{clash}; took the "
                           f"{self.prefer.value}'s, and the other stays in "
                           "its image")
            else:
                self._step("conflict", "the disk", clash)

        if self.guest.table:
            # Backup tables lie at the disk's end, and where the end once was
            known = Ranges([(0, MIB), *self.guest.loader_ranges,
                            *((d.size - MIB, d.size)
                              for d in (self.old, self.guest)),
                            *((each.start, each.end)
                              for each in self.guest.partitions)])
            stray = self.written.total() - sum(
                self.written.within(*each).total() for each in known)
            if stray:
                self._step("note", "the disk", f"{stray} bytes that the guest "
                           "wrote outside any partition are left behind")
