# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of a disk's partitions and boot loader, without I/O.

The result starts as the new base's disk.  File systems that we know are
merged by files; anything else is taken whole from the side that changed it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from . import lvm
from .errors import Refused
from .groups import Fate, GroupMerge
from .merge.plan import Step
from .merge.records import Chooser
from .merge.tree import Side
from .partitions import FAMILIES, FIRST_LOGICAL, MIB, Disk, Partition
from .ranges import Placement, Range, Ranges

SWAP_HEADER_SIZE = 65536


class Volume(NamedTuple):
    """A file system to merge by files."""

    old: Partition
    guest: Partition
    base: Partition
    label: str
    written: bool               # by the guest


@dataclass
class LayoutPlan:
    disk: Disk
    volumes: list[Volume] = field(default_factory=list)
    copies: list[Range] = field(default_factory=list)   # from the guest
    # The same for logical volumes: the guest's offset, the result's, a size
    moves: list[tuple[int, int, int]] = field(default_factory=list)
    groups: list[lvm.Group] = field(default_factory=list)   # to be written
    # Where each of the guest's partitions and volumes is in the result
    places: dict[int, int] = field(default_factory=dict)
    uuids: dict[str, str] = field(default_factory=dict)  # old to new
    steps: list[Step] = field(default_factory=list)


@dataclass
class LayoutMerge:
    old: Disk
    guest: Disk
    base: Disk
    matches: dict[int, Partition]
    written: Ranges             # by the guest
    changed_by_base: Callable[[Partition], bool]
    prefer: Side | None = None
    # If both installed a boot loader, the side whose package the result has
    loader_side: Side | None = None

    def run(self) -> LayoutPlan:
        self._check()
        self.chooser = Chooser(self.prefer or Side.GUEST)
        self.result = {each.number: each for each in self.base.partitions}
        table = dict(self.base.table)
        if self.guest.table.get("label-id") != self.old.table.get("label-id"):
            if self.base.kind == self.guest.kind:
                table["label-id"] = self.guest.table["label-id"]
        self.plan = LayoutPlan(
            Disk(max(self.guest.size, self.base.size), table, [], logical=[]))
        groups = self._groups()
        self._merged_on = {number for _, mine, _ in groups
                           for number in mine.physical}

        added = {each.number: each for each in self.guest.partitions}
        for old in self.old.partitions:
            mine = added.get(old.number)
            if mine and mine.start == old.start and (
                    old.number in self._merged_on and mine.fs == old.fs
                    or (mine.fs, mine.uuid) == (old.fs, old.uuid)):
                self._kept(old, added.pop(old.number))
            elif theirs := self._removed(old, mine):
                del self.result[theirs.number]
        for mine in added.values():
            self._added(mine)
        self._loader()
        self.plan.disk.partitions.extend(
            each for _, each in sorted(self.result.items()))
        for versions in groups:
            self._merge_group(*versions)
        self._finish()
        return self.plan

    def _groups(self) -> list[tuple[lvm.Group, lvm.Group, lvm.Group]]:
        """Those that can be merged; any other is data of no known kind."""
        found = []
        for old in map(lvm.parse, self.old.groups):
            for number in old.physical.keys() & self.matches.keys():
                mine = self.guest.group_on(number)
                theirs = self.base.group_on(self.matches[number].number)
                if mine and theirs:
                    found.append((old, mine, theirs))
                    break
        return found

    def _check(self) -> None:
        if self.guest.kind != self.old.kind:
            raise Refused(f"the guest changed the disk from {self.old.kind} "
                          f"to {self.guest.kind}")
        if self.guest.kind not in ("dos", "gpt") and self.guest.table:
            raise Refused(f"the disk has a {self.guest.kind} partition table")
        for each in self.guest.everything:
            if each.fs == "swsuspend":
                raise Refused(f"the guest is hibernated to {each.name}; "
                              "resume it and shut it down")
        for each in self.old.partitions + self.base.partitions:
            if each.fs == "linux_raid_member":
                raise Refused(f"{each.name} of the base is a RAID member")

    def _step(self, action: str, where: str, detail: str) -> None:
        self.plan.steps.append(Step(action, where, detail))

    def _is_written(self, mine: Partition) -> bool:
        return bool(mine.placement.inward(self.written)) and not (
            mine.fs == "swap" or mine.is_extended or mine.is_loader)

    def _match(self, old: Partition, mine: Partition) -> Partition | None:
        """The new base's version of what the guest has kept."""
        theirs = self.matches.get(old.number)
        if not theirs:
            if self._is_written(mine) or mine.size != old.size:
                raise Refused(f"the guest changed {old.name} ({old.contents}),"
                              " and the new base has none to match it")
            return None
        if mine.size < old.size and not old.is_extended:
            raise Refused(f"the guest shrank {old.name}")
        for was, now in ((old.uuid, theirs.uuid),
                         (old.table_uuid, theirs.table_uuid),
                         (old.fields.get("id"), theirs.fields.get("id"))):
            if was and now and was != now:
                self.plan.uuids[was] = now
        self.plan.places[mine.number] = theirs.number
        return theirs

    def _kept(self, old: Partition, mine: Partition) -> None:
        if not (theirs := self._match(old, mine)):
            return
        result = theirs
        if self.base.kind == self.old.kind:
            result = result._replace(fields=self.chooser.records(
                f"{old.name}'s", old.fields, mine.fields, theirs.fields))
        if mine.size > max(old.size, theirs.size):
            room = self.plan.disk.usable_end - theirs.start
            result = result._replace(size=min(mine.size, room))
            self._step("grow", old.name, f"to {result.size // MIB} MiB")
        self.result[theirs.number] = result
        if old.number not in self._merged_on:
            self._merge_contents(old, mine, result)

    def _merge_contents(self, old: Partition, mine: Partition,
                        result: Partition) -> None:
        written, theirs = self._is_written(mine), self.matches[old.number]
        if old.fs == "swap":
            if (mine.size, mine.label) != (old.size, old.label):
                self._copy(mine, result)
        elif FAMILIES.get(old.fs, "none") == FAMILIES.get(theirs.fs):
            label = self.chooser.pick(f"{old.name}'s label", old.label,
                                      mine.label, theirs.label)
            self.plan.volumes.append(Volume(old, mine, theirs, label, written))
        elif written and old.fs in FAMILIES:
            raise Refused(f"{old.name} holds {old.fs} in the guest and "
                          f"{theirs.contents} in the new base")
        elif written and self.changed_by_base(old):
            what = (theirs if theirs.remark else mine).contents
            raise Refused(f"{old.name} holds {what}, which both sides changed "
                          "and which cannot be merged")
        elif written:
            self._copy(mine, result)

    def _copy(self, mine: Partition, result: Partition) -> None:
        size = min(SWAP_HEADER_SIZE if mine.fs == "swap" else mine.size,
                   0 if mine.is_extended else result.size)
        start = Placement((inner, outer, min(length, size - inner))
                          for inner, outer, length in mine.placement.pieces)
        for source, target, length in start.onto(result.placement):
            if source == target:
                self.plan.copies.append((source, source + length))
            else:
                self.plan.moves.append((source, target, length))
        self.plan.places[mine.number] = result.number
        self._step("copy", mine.name, f"{mine.contents}, as the guest has it")

    def _removed(self, old: Partition,
                 mine: Partition | None) -> Partition | None:
        """Returns what must go of the new base."""
        theirs = self.matches.get(old.number)
        if theirs and self.changed_by_base(old):
            what = ("deleted" if not mine else "moved"
                    if mine.start != old.start else
                    "reformatted, or gave a new UUID to,")
            raise Refused(f"the guest {what} {old.name} ({old.contents}), "
                          "which the new base changed")
        if not mine:
            self._step("delete", old.name, old.contents)
        return theirs

    def _added(self, mine: Partition) -> None:
        if mine.number in self.result or self.base.kind != self.guest.kind:
            raise Refused(f"the guest added {mine.name}, for which the new "
                          "base's partition table has no place")
        self.result[mine.number] = mine
        if mine.number in self._merged_on:
            self.plan.places[mine.number] = mine.number
            self._step("add", mine.name, mine.contents)
        else:
            self._copy(mine, mine)

    def _fates(self, old: lvm.Group, guest: lvm.Group, base: lvm.Group
               ) -> dict[Fate, tuple[Partition | None, ...]]:
        """The volumes that stay, with each side's version."""
        def volumes(disk: Disk, group: lvm.Group) -> dict[str, Partition]:
            known = {(each.fields["group"], each.fields["volume"]): each
                     for each in disk.logical}
            return {name: known[group.name, name] for name in group.logical}

        was, mine, theirs = map(volumes, (self.old, self.guest, self.base),
                                (old, guest, base))
        ids = {volume.fields["id"]: name
               for name, volume in guest.logical.items()}
        fates: dict[Fate, tuple[Partition | None, ...]] = {}
        for name, before in was.items():
            own = ids.get(old.logical[name].fields["id"], name)
            now = mine.get(own)
            if now and (now.fs, now.uuid) == (before.fs, before.uuid):
                match = self._match(before, mine.pop(own))
                if match and match not in theirs.values():
                    raise Refused(f"the new base has {before.name} in another "
                                  "volume group")
                if match:
                    fates[Fate(name, own, match.fields["volume"])] = (
                        before, now, match)
            else:
                match = self._removed(before, now)
            if match:
                theirs.pop(match.fields["volume"], None)
        return fates | {Fate(None, None, name): (None, None, each)
                        for name, each in theirs.items()} | {
            Fate(None, name, None): (None, each, None)
            for name, each in mine.items()}

    def _merge_group(self, old: lvm.Group, guest: lvm.Group,
                     base: lvm.Group) -> None:
        disk, fates = self.plan.disk, self._fates(old, guest, base)
        group, names = GroupMerge(
            old, guest, base, self.plan.places,
            {each.number: each.size for each in disk.partitions}, self.chooser
        ).run(list(fates))
        if group != base:
            self.plan.groups.append(group)
        for fate, (was, mine, theirs) in fates.items():
            number = theirs.number if theirs else (
                2 * FIRST_LOGICAL + len(disk.logical))
            placed = disk.volume(group, names[fate], number)
            result = (theirs or mine or placed)._replace(
                number=number, size=placed.size, pieces=placed.pieces)
            disk.logical.append(result)
            if was and mine and theirs:
                if result.size > theirs.size:
                    self._step("grow", was.name,
                               f"to {result.size // MIB} MiB")
                self._merge_contents(was, mine, result)
            elif mine:
                self._copy(mine, result)

    def _loader(self) -> None:
        old, mine, theirs = self.old, self.guest, self.base
        chooser = (Chooser(self.loader_side) if self.loader_side
                   else self.chooser)
        if chooser.pick("the boot loader", old.loader, mine.loader,
                        theirs.loader) == theirs.loader:
            return
        result = self.plan.disk._replace(partitions=list(self.result.values()))
        if mine.loader_ranges == result.loader_ranges:
            self.plan.copies += mine.loader_ranges
            self._step("copy", "the boot loader", "as the guest has it")
        elif self.prefer or self.loader_side or theirs.loader == old.loader:
            raise Refused("the guest installed a boot loader, for which the "
                          "new base's layout has no place")

    def _finish(self) -> None:
        disk = self.plan.disk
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
