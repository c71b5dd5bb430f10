# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges one guest's disk, all of whose versions are in the appliance."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from .bases import Upgrade
from .disks import RESERVED, Drive, FileSystem, Shape
from .errors import Refused
from .layout import LayoutMerge, LayoutPlan, Volume
from .merge.accounts import Renumbering
from .merge.edits import Edit
from .merge.plan import Plan, Source, Step
from .merge.prepare import separate_ids, translate_uuids
from .merge.rules import Rule, Rules
from .merge.tree import Changes, Side
from .merge.trees import Policy, merge_trees
from .ranges import Ranges
from .report import Display, Report
from .scan import Scanner
from .volumes import apply_plan

COPY_CHUNK = 64 << 20


@dataclass
class Options:
    rules: list[Rule]
    prefer: Side | None
    keep_in: str


@dataclass
class _Work:
    volume: Volume
    shape: Shape
    plan: Plan = field(default_factory=Plan)


@dataclass
class GuestMerge:
    upgrade: Upgrade
    drives: dict[Side, Drive]
    # What the guest's overlay holds, with whatever the appliance added
    written: Callable[[], Ranges]
    options: Options
    report: Report
    display: Display

    def __post_init__(self) -> None:
        self.agent = self.drives[Side.GUEST].appliance.agent
        self._mounts = ExitStack()
        self._roots: dict[str, str] = {}
        self._renumbering = Renumbering()
        self._work: list[_Work] = []

    def close(self) -> None:
        self._mounts.close()

    def _system(self, side: Side, volume: Volume) -> FileSystem:
        return FileSystem(self.drives[side], getattr(volume, side.value))

    def _root(self, side: Side, volume: Volume) -> str:
        """Mounts on first use."""
        system = self._system(side, volume)
        if system.device not in self._roots:
            self._roots[system.device] = self._mounts.enter_context(
                system.mounted())
        return self._roots[system.device]

    def plan(self) -> None:
        """Writes the steps into the report."""
        upgrade = self.upgrade
        self.display.stage("reading the disk")
        self.layout: LayoutPlan = LayoutMerge(
            upgrade.old.disk, self.drives[Side.GUEST].read_layout(),
            upgrade.new.disk, upgrade.matches, self.written(),
            upgrade.changed, self.options.prefer).run()
        self.report.steps += self.layout.steps

        # The root comes first: its accounts say who owns files elsewhere
        for volume in sorted(self.layout.volumes,
                             key=lambda each: each.old.mount != ""):
            work = _Work(volume,
                         self._system(Side.GUEST, volume).recover("the guest"))
            self._check(work)
            self._note_settings(work)
            self._work.append(work)
        # Asked again, since replaying a journal writes too
        written = self.written()
        for work in self._work:
            self._merge(work, self._scan(work, written))

    def _check(self, work: _Work) -> None:
        old = work.volume.old
        shape = self.upgrade.old.shapes[old.number]
        if work.shape.boot_sectors != shape.boot_sectors:
            raise Refused(f"the guest put a boot loader inside {old.name}, "
                          "which finds its files by block number")
        if old.fs == "vfat" and self._must_grow(work):
            raise Refused(f"the guest grew the FAT file system on {old.name}")

    def _note_settings(self, work: _Work) -> None:
        """The result is the new base's file system, with the guest's files."""
        volume, mine = work.volume, work.shape.settings
        old = self.upgrade.old.shapes[volume.old.number]
        theirs = self.upgrade.new.shapes[volume.base.number].settings
        keys = {*mine, *old.settings}
        if work.shape.size != old.size:
            keys.discard(RESERVED)      # growing changes it
        notes = [f"the guest's setting '{key}: {mine.get(key, 'off')}' is not "
                 "carried over" for key in sorted(keys) if mine.get(key)
                 not in (old.settings.get(key), theirs.get(key))]
        if "quota" in mine:
            notes.append("the guest's quota limits are not carried over")
        self.report.steps += [Step("note", volume.old.name, note)
                              for note in notes]

    def _must_grow(self, work: _Work) -> bool:
        return work.shape.size > max(
            self.upgrade.old.shapes[work.volume.old.number].size,
            self.upgrade.new.shapes[work.volume.base.number].size)

    def _scan(self, work: _Work, written: Ranges) -> Changes:
        old, mine = work.volume.old, work.volume.guest
        scanner = Scanner(self.agent, self._root(Side.GUEST, work.volume),
                          work.shape.inodes,
                          self.display.stage(f"finding changes on {old.name}"))
        found = scanner.since(self.upgrade.old.listings[old.number],
                              written.relative_to(mine.start, mine.end))
        self.report.files_examined += found.examined
        self.report.bytes_read += found.read

        mounts = [{each.mount for each in contents.disk.partitions}
                  for contents in (self.upgrade.old, self.upgrade.new)]
        for mount in mounts[1] - mounts[0] if old.mount is not None else ():
            if mount and any(f"{old.mount}{path}".startswith(f"{mount}/")
                             for path in found.changes):
                raise Refused(f"the new base has a file system of its own for "
                              f"{mount}, which would hide the guest's changes")
        return found.changes

    def _merge(self, work: _Work, changes: Changes) -> None:
        volume = work.volume
        base = self.upgrade.files[volume.old.number]

        def read(sources: list[Source]) -> list[bytes]:
            return [data for data, in self.agent.run(
                [("read", self._root(side, volume) + path)
                 for side, path in sources])]

        self.display.stage(f"merging {volume.old.name}")
        policy = Policy(Rules(self.options.rules, volume.old.mount or "",
                              volume.old.fs in ("ntfs", "vfat")),
                        self.options.prefer, self.options.keep_in,
                        self._renumbering)
        steps = translate_uuids(base, changes, read, policy, self.layout.uuids)
        if volume.old.mount == "" and work is self._work[0]:
            steps += separate_ids(base, changes, read, policy)
        work.plan = merge_trees(base, changes, read, policy)
        self._tell(volume, steps + work.plan.steps)

    def _tell(self, volume: Volume, steps: list[Step]) -> None:
        prefix = self.upgrade.prefix(volume.old)
        self.report.steps += [
            step._replace(path=prefix + step.path or "/",
                          kept=step.kept and prefix + step.kept)
            for step in steps]

    def apply(self, target: Drive, data: Callable[[], Ranges]) -> None:
        """`data` is where the guest or the new base has any data at all."""
        disk, base = self.layout.disk, self.upgrade.new.disk
        if disk.table and (disk.table != base.table
                           or disk.partitions != base.partitions
                           or disk.kind == "gpt" and disk.size != base.size):
            self.display.stage("writing the partition table")
            target.write_layout(disk)
        if self.layout.copies:
            self._copy_ranges(target, data())

        for work in self._work:
            volume = work.volume
            system = FileSystem(target, volume.base)
            if self._must_grow(work):
                self.display.stage(f"growing {volume.base.name}")
                system.grow()
            if volume.label != volume.base.label:
                system.set_label(volume.label)
            sources = {side: self._root(side, volume)
                       for side in (Side.GUEST, Side.BASE)}
            self._tell(volume, apply_plan(
                work.plan, self.upgrade.files[volume.old.number].new, system,
                sources, self.display.stage(f"writing {volume.base.name}")))
        target.flush()

    def _copy_ranges(self, target: Drive, data: Ranges) -> None:
        source = self.drives[Side.GUEST].device
        pieces = [(offset, min(COPY_CHUNK, end - offset))
                  for wanted in self.layout.copies
                  for start, end in data.within(*wanted)
                  for offset in range(start, end, COPY_CHUNK)]
        self.agent.run_long(
            [Edit(("copy-range", source, target.device, offset, size), size)
             for offset, size in pieces],
            self.display.stage("copying the guest's partitions"))
