# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges one guest's disk, all of whose versions are in the appliance."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from . import fstab
from .bases import Upgrade
from .disks import Drive
from .errors import Refused
from .filesystems import file_system
from .filesystems.common import (DEFAULT_SUBVOLUME, RESERVED, FileSystem,
                                 Settings, Shape, Wishes)
from .follow import Follower
from .layout import LayoutMerge, Volume
from .merge.derived import side_with_inputs
from .merge.edits import Edit
from .merge.plan import Plan, Source, Step
from .merge.records import Chooser
from .merge.rpm import Tools
from .merge.rules import Rule, Rules
from .merge.system import Part, System
from .merge.tree import READ_ONLY, Side
from .merge.trees import Policy
from .merge.whole import merge_system
from .partitions import Partition
from .ranges import Placement, Range, Ranges
from .report import Display, Report
from .scan import Difference, Scanner
from .volumes import apply_plan

COPY_CHUNK = 64 << 20
# What a boot loader on the disk is installed from
LOADER_FILES = ("/usr/lib/grub/**",)


@dataclass
class Options:
    rules: list[Rule]
    prefer: Side | None
    keep_in: str


@dataclass
class _Work:
    volume: Volume
    shape: Shape                # the guest's
    found: Difference = field(default_factory=Difference)
    plan: Plan = field(default_factory=Plan)
    settings: Settings = field(default_factory=dict)
    wishes: Wishes = field(default_factory=dict)


@dataclass
class GuestMerge:
    upgrade: Upgrade
    drives: dict[Side, Drive]
    # What the guest's overlay holds, with whatever the appliance added
    written: Callable[[], Ranges]
    options: Options
    rpm_tools: Tools
    report: Report
    display: Display

    def __post_init__(self) -> None:
        self.agent = self.drives[Side.GUEST].appliance.agent
        self._mounts = ExitStack()
        self._systems: dict[tuple[Side, int], FileSystem] = {}
        self._roots: dict[str, str] = {}
        self._work: list[_Work] = []
        # By the guest's number: the result's shape, and how its files moved
        self._applied: dict[int, tuple[Shape, Follower]] = {}

    def close(self) -> None:
        self._mounts.close()

    def _system(self, side: Side, volume: Volume) -> FileSystem:
        key = side, volume.old.number
        if key not in self._systems:
            self._systems[key] = file_system(self.drives[side],
                                             getattr(volume, side.value))
        return self._systems[key]

    def _root(self, side: Side, volume: Volume) -> str:
        """Mounts on first use."""
        # Unless written, the guest's is the old base's
        system = self._system(
            Side.OLD if side is Side.GUEST and not volume.written else side,
            volume)
        if system.device not in self._roots:
            self._roots[system.device] = self._mounts.enter_context(
                system.mounted())
        return self._roots[system.device]

    def _shapes(self, volume: Volume) -> tuple[Shape, Shape]:
        return (self.upgrade.old.shapes[volume.old.number],
                self.upgrade.new.shapes[volume.base.number])

    def plan(self) -> None:
        """Writes the steps into the report."""
        upgrade = self.upgrade
        self.display.stage("reading the disk")
        self.guest = self.drives[Side.GUEST].read_layout()
        layouts = LayoutMerge(
            upgrade.old.disk, self.guest, upgrade.new.disk, upgrade.matches,
            self.written(), upgrade.changed, self.options.prefer)
        self.layout = layouts.run()

        for volume in self.layout.volumes:
            work = _Work(volume, self._shapes(volume)[0])
            if volume.written:
                work.shape = self._system(Side.GUEST,
                                          volume).recover("the guest")
                self._check(work)
            self._merge_settings(work)
            self._work.append(work)
        # Asked again, since replaying a journal writes too
        written = self.written()
        for work in self._work:
            if work.volume.written:
                self._scan(work, written)

        self.display.stage("merging")
        system = System(list(map(self._part, self._work)))
        for work, plan in zip(self._work, merge_system(
                system, self.layout.uuids, self.rpm_tools)):
            work.plan = plan
            self._note_snapshots(work)
        if system.has_root:
            fstab.check_own_mounts(system)
            if side := side_with_inputs(system, LOADER_FILES):
                self.layout = replace(layouts, loader_side=side).run()
        self.report.steps += self.layout.steps + system.steps

    def _check(self, work: _Work) -> None:
        old, base = work.volume.old, work.volume.base
        shape = self._shapes(work.volume)[0]
        if work.shape.boot_sectors != shape.boot_sectors:
            raise Refused(f"the guest put a boot loader inside {old.name}, "
                          "which finds its files by block number")
        if old.fs == "vfat" and self._must_grow(work):
            raise Refused(f"the guest grew the FAT file system on {old.name}")
        if any(base.folders.get(point, folder) != folder
               for point, folder in old.folders.items()):
            raise Refused("the new base mounts other subvolumes of "
                          f"{old.name} than the old one")
        default = shape.settings.get(DEFAULT_SUBVOLUME)
        if (default != work.shape.settings.get(DEFAULT_SUBVOLUME)
                and old.folders.get("") == (default or "").rstrip("/")):
            raise Refused(f"the guest made another subvolume of {old.name} "
                          "its root, as a rollback with snapper does")

    def _note_snapshots(self, work: _Work) -> None:
        if any(node and node.flags & READ_ONLY
               for node in work.found.changes.values()):
            self.report.steps.append(Step(
                "note", work.volume.old.name, "the guest's snapshots get new "
                "UUIDs, so the next `btrfs send` of them must be a full one"))

    def _merge_settings(self, work: _Work) -> None:
        old, base = (each.settings for each in self._shapes(work.volume))
        work.settings = Chooser(Side.GUEST).records(
            "", old, work.shape.settings, base)
        work.wishes = {key: work.settings.get(key)
                       for key in sorted({*work.settings, *base})
                       if work.settings.get(key) != base.get(key)}
        self.report.steps += [
            Step("change", work.volume.old.name, f"{key}: {value or 'off'}")
            for key, value in work.wishes.items()]

    def _must_grow(self, work: _Work) -> bool:
        return work.shape.size > max(each.size
                                     for each in self._shapes(work.volume))

    def _scan(self, work: _Work, written: Ranges) -> None:
        volume, old = work.volume, work.volume.old
        before = self.upgrade.old.listings[old.number]
        was, _ = self._shapes(volume)
        scanner = Scanner(self.agent, self._root(Side.GUEST, volume),
                          work.shape.inodes,
                          self.display.stage(f"finding changes on {old.name}"))
        inside = volume.guest.placement.inward(written)
        work.found = scanner.since(
            before, Ranges(each for shape in (was, work.shape)
                           for each in shape.placement.inward(inside)),
            self._system(Side.GUEST, volume).touched(was, before))
        self.report.files_examined += len(work.found.examined.tree.nodes)
        self.report.bytes_read += work.found.read

        points = [{point for each in contents.disk.everything
                   for point in each.folders}
                  for contents in (self.upgrade.old, self.upgrade.new)]
        outer = self.upgrade.mounts(old).outer
        for point in points[1] - points[0] - {""}:
            if any((outer(path) or "").startswith(f"{point}/")
                   for path in work.found.changes):
                raise Refused(f"the new base has a file system of its own for "
                              f"{point}, which would hide the guest's changes")

    def _part(self, work: _Work) -> Part:
        volume = work.volume

        def locate(source: Source) -> str:
            return self._root(source[0], volume) + source[1]

        def read(sources: list[Source]) -> list[bytes]:
            return [data for data, in self.agent.run(
                [("read", locate(source)) for source in sources])]

        rules = Rules(self.options.rules, self.upgrade.mounts(volume.old),
                      volume.old.fs in ("ntfs", "vfat"))
        return Part(self.upgrade.files[volume.old.number], work.found.changes,
                    read, Policy(rules, self.options.prefer,
                                 self.options.keep_in), locate)

    def _result(self, mine: Partition) -> Partition | None:
        number = self.layout.places.get(mine.number)
        return next((each for each in self.layout.disk.everything
                     if each.number == number), None)

    def apply(self, target: Drive,
              data: dict[Side, Callable[[], Ranges]]) -> None:
        """`data` is where the guest and the new base have any data at all."""
        disk, base = self.layout.disk, self.upgrade.new.disk
        if disk.table and (disk.table != base.table
                           or disk.partitions != base.partitions
                           or disk.kind == "gpt" and disk.size != base.size):
            self.display.stage("writing the partition table")
            target.write_layout(disk)
        if self.layout.copies or self.layout.moves:
            self._copy_ranges(target, data[Side.GUEST](), data[Side.BASE]())
        for group in self.layout.groups:
            self.display.stage(f"writing volume group {group.name}")
            target.write_group(group)
        for work in self._work:
            result = self._result(work.volume.guest)
            assert result
            self._apply(work, file_system(target, result))
        target.flush()

    def _apply(self, work: _Work, system: FileSystem) -> None:
        volume, name = work.volume, work.volume.base.name
        shape = self._shapes(volume)[1]
        system.prepare(work.settings, work.wishes)
        if self._must_grow(work):
            self.display.stage(f"growing {name}")
            system.grow()
        if volume.label != volume.base.label:
            system.set_label(volume.label)
        files = self.upgrade.files[volume.old.number]
        sides = {entry.source[0] for entry in work.plan.entries.values()
                 if entry and entry.source and entry.node.is_file}
        written, notes = apply_plan(
            work.plan, files.new, system,
            {side: self._root(side, volume) for side in sides},
            self.display.stage(f"writing {name}"))
        system.complete(work.settings, work.wishes)
        if work.wishes or self._must_grow(work) or written and shape.chunks:
            shape = system.recover("the result")
        self.report.steps += notes + [
            Step("note", volume.old.name,
                 f"the guest's setting '{key}: {value or 'off'}' is not "
                 "carried over") for key, value in work.wishes.items()
            # Growing shifts the share a little
            if shape.settings.get(key) != value and key != RESERVED]
        new = self.upgrade.new.listings[volume.base.number]
        self._applied[volume.guest.number] = shape, Follower(
            self.upgrade.old.listings[volume.old.number], new, files,
            work.found.changes, work.found.examined, work.plan, written or new,
            shape.inodes)

    def _copy_ranges(self, target: Drive, mine: Ranges,
                     theirs: Ranges) -> None:
        source, commands = self.drives[Side.GUEST].device, []
        for origin, place, size in self.layout.moves + [
                (start, start, end - start)
                for start, end in self.layout.copies]:
            for start, end in Ranges([
                    *Placement([(0, origin, size)]).inward(mine),
                    *Placement([(0, place, size)]).inward(theirs)]):
                for offset in range(start, end, COPY_CHUNK):
                    length = min(COPY_CHUNK, end - offset)
                    commands.append(Edit((
                        "copy-range", source, target.device, origin + offset,
                        place + offset, length), length))
        self.agent.run_long(
            commands, self.display.stage("copying the guest's partitions"))

    def follow(self, ranges: Ranges) -> Ranges:
        """Where the result has what the guest's disk had in those ranges."""
        found: list[Range] = []
        shapes = {work.volume.guest.number: work.shape for work in self._work}
        # Volumes first: they lie within partitions
        for mine in reversed(self.guest.everything):
            inside = mine.placement.inward(ranges)
            result = self._result(mine)
            if not inside or not result or mine.is_extended:
                continue
            ranges = ranges.without(mine.placement.outward(inside))
            if mine.number in self._applied:
                shape, follower = self._applied[mine.number]
                placement = shapes[mine.number].placement
                addresses = placement.inward(inside)
                inside = Ranges([
                    *inside.without(placement.outward(addresses)),
                    *shape.placement.outward(follower.follow(addresses))])
            found += result.placement.outward(inside)
        return Ranges([*found, *ranges])
