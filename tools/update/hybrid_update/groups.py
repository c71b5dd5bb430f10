# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of a volume group's metadata, without I/O.

The new base's volumes stay where they are.  What the guest added or grew keeps
its extents if those are free, and otherwise gets others.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .errors import Refused
from .lvm import SECTOR, Fields, Group, LogicalVolume, Run
from .merge.records import Chooser
from .ranges import Ranges


class Fate(NamedTuple):
    """The names of one volume; it has none on a side that lacks it."""

    old: str | None
    guest: str | None
    base: str | None


def _tail(runs: list[Run], skip: int) -> Iterator[Run]:
    for run in runs:
        if skip < run.length:
            yield Run(run.partition, run.first + skip, run.length - skip)
        skip = max(0, skip - run.length)


def _joined(runs: list[Run]) -> list[Run]:
    joined = runs[:1]
    for run in runs[1:]:
        last = joined[-1]
        if (last.partition, last.first + last.length) == run[:2]:
            joined[-1] = last._replace(length=last.length + run.length)
        else:
            joined.append(run)
    return joined


class _Extents:
    def __init__(self, group: Group) -> None:
        self._name = group.name
        self._free = {number: Ranges([(0, int(fields["pe_count"]))])
                      for number, fields in group.physical.items()}

    def take(self, run: Run) -> bool:
        """Only if all of it is free."""
        wanted = run.first, run.first + run.length
        free = self._free.get(run.partition, Ranges())
        if free.within(*wanted).total() < run.length:
            return False
        self._free[run.partition] = free.without(Ranges([wanted]))
        return True

    def take_any(self, length: int) -> list[Run]:
        runs = []
        for number, free in list(self._free.items()):
            for start, end in free:
                if length:
                    runs.append(Run(number, start, min(length, end - start)))
                    length -= runs[-1].length
                    self.take(runs[-1])
        if length:
            raise Refused(f"volume group {self._name} has no room for both "
                          "the guest's and the new base's volumes")
        return runs


class GroupMerge(NamedTuple):
    old: Group
    guest: Group
    base: Group
    # From the guest's partitions to the result's, and the sizes of the latter
    numbers: dict[int, int]
    sizes: dict[int, int]
    chooser: Chooser

    def run(self, fates: list[Fate]) -> tuple[Group, dict[Fate, str]]:
        """`fates` are of the volumes that stay.  Also returns their names."""
        old, guest, base = self.old, self.guest, self.base
        untouched = (guest._replace(fields=_timeless(guest))
                     == old._replace(fields=_timeless(old)))
        if untouched and {fate.base for fate in fates} == base.logical.keys():
            return base, {fate: fate.base or "" for fate in fates}
        if not old.extent_size == guest.extent_size == base.extent_size:
            raise Refused(f"the guest changed volume group {old.name}, whose "
                          "size of extents is no longer the same")
        noun = f"volume group {old.name}'s"
        fields = self.chooser.records(noun, _timeless(old), _timeless(guest),
                                      _timeless(base))
        fields["seqno"] = str(max(int(each.fields["seqno"])
                                  for each in (guest, base)) + 1)
        result = Group(
            self.chooser.pick(f"{noun} name", old.name, guest.name, base.name),
            fields, self._physical(), {})
        return result, self._logical(result, fates)

    def _physical(self) -> dict[int, Fields]:
        physical = {number: fields for number, fields
                    in self.base.physical.items() if number in self.sizes}
        for number, mine in self.guest.physical.items():
            if number not in self.numbers:
                continue
            place = self.numbers[number]
            fields = dict(physical.get(place, mine))
            if mine["id"] != self.old.physical.get(number, mine)["id"]:
                fields["id"] = mine["id"]
            sectors = self.sizes[place] // SECTOR
            room = ((sectors - int(fields["pe_start"])) * SECTOR
                    // self.base.extent_size)
            for key, limit in (("pe_count", room), ("dev_size", sectors)):
                fields[key] = str(min(limit, max(int(fields[key]),
                                                 int(mine[key]))))
            physical[place] = fields
        return physical

    def _logical(self, result: Group, fates: list[Fate]) -> dict[Fate, str]:
        extents, names = _Extents(result), {}
        for fate in fates:
            name, volume = self._volume(fate)
            if name in result.logical:
                raise Refused("the guest and the new base both added a volume "
                              f"{result.name}/{name}")
            if not all(map(extents.take, volume.runs)):
                raise Refused(f"the new base has volume {result.name}/{name} "
                              "in a place that the guest removed")
            names[fate], result.logical[name] = name, volume

        wanted = [(names[fate], run._replace(
            partition=self.numbers.get(run.partition, -1)))
            for fate in fates if fate.guest for run in self._growth(fate)]
        for (name, run), is_free in [(each, extents.take(each[1]))
                                     for each in wanted]:
            runs = result.logical[name].runs
            runs[:] = _joined(runs + ([run] if is_free
                                      else extents.take_any(run.length)))
        return names

    def _volume(self, fate: Fate) -> tuple[str, LogicalVolume]:
        """With only the extents that it has in the new base."""
        if not fate.base:
            assert fate.guest
            return fate.guest, self.guest.logical[fate.guest]._replace(runs=[])
        name, (fields, runs) = fate.base, self.base.logical[fate.base]
        if fate.old and fate.guest:
            noun = f"volume {fate.old}'s"
            name = self.chooser.pick(f"{noun} name", fate.old, fate.guest,
                                     name)
            fields = self.chooser.records(
                noun, self.old.logical[fate.old].fields,
                self.guest.logical[fate.guest].fields, fields)
        return name, LogicalVolume(fields, list(runs))

    def _growth(self, fate: Fate) -> list[Run]:
        was, mine, theirs = (
            group.logical[name].runs if name else []
            for group, name in zip(self[:3], fate))
        sizes = [sum(run.length for run in runs)
                 for runs in (was, mine, theirs)]
        return list(_tail(mine, sizes[2])) if sizes[1] > sizes[0] else []


def _timeless(group: Group) -> Fields:
    return {key: text for key, text in group.fields.items() if key != "seqno"}
