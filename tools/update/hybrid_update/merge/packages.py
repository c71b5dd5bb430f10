# SPDX-License-Identifier: GPL-2.0-or-later
"""A package is a unit: its record and its files come from one side.

This is what dpkg and RPM have in common.  Files are merged path by path
first; what a package manager did on the side that loses is then taken back.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .depends import Compare, Relations, broken_relations, fits
from .pairing import SIDES
from .system import Part, System
from .tree import Node, Side, content, leaf, state

# These rules are a user's word on a path, and outrank its package
OUTRANKING_RULES = ("guest", "base", "conflict")
MAX_CHECKED_SIZE = 64 << 20
LIBRARY_CACHE = "/etc/ld.so.cache"
# As in linux-image-6.1.0-18-amd64
NAME_WITH_VERSION = re.compile(r"\d\.\d")


@dataclass
class Package:
    name: str
    version: str
    record: object              # in the database's own form
    installed: bool = True
    held: bool = False
    is_kernel: bool = False     # or a part of one, or stands for the newest


class Stamp(NamedTuple):
    """How a file was shipped."""

    algorithm: str
    digest: str
    mtime: int = 0              # what it most likely had

    def is_of(self, data: bytes) -> bool:
        return self.algorithm in hashlib.algorithms_guaranteed and hashlib.new(
            self.algorithm, data, usedforsecurity=False
        ).hexdigest() == self.digest


class Contents(NamedTuple):
    """What one side has of a package."""

    files: list[str] = []
    # Configuration files
    shipped: dict[str, Stamp] = {}
    # A file that is newer than this was edited afterwards
    installed_at: int = 0
    replaces: frozenset[str] = frozenset()
    # Regular files; needed only for the guest
    stamps: dict[str, Stamp] = {}


class Diversion(NamedTuple):
    target: str
    exempt: str                 # the package that has the path itself


Database = dict[str, Package]


class _Claim(NamedTuple):
    """A package's version of one file."""

    key: str
    side: Side
    source: str                 # where that side has it
    listed: str                 # as the package names it


def is_needed(system: System, *globs: str) -> bool:
    """`globs` are the database's files.  Most guests never change them."""
    changers = sum(any(system.changed(side, glob) for glob in globs)
                   for side in SIDES)
    return changers == 2 or changers == 1 and any(
        part.merge.has_conflicts or any(
            _is_disputed(part, path)
            and not part.policy.rules.mounts.shown(path).startswith("/etc/")
            for path in part.merge.steps) for part in system.parts)


def _is_disputed(part: Part, path: str) -> bool:
    """Both sides changed it, and no rule says what then."""
    step = part.merge.steps.get(path)
    return bool(step and step.action in ("conflict", "settle", "merge")
                and part.policy.rules.action(path) == "lines")


@dataclass
class PackageMerge:
    system: System
    path: str                   # of the database
    databases: dict[Side, Database]
    compare: Compare
    relations: Callable[[Package], Relations]
    contents: Callable[[list[tuple[Side, str]]], list[Contents]]
    repair: str                 # how a user mends dependencies
    # Each side's, and under None the result's
    diversions: dict[Side | None, dict[str, Diversion]] = field(
        default_factory=dict)
    # Paths whose owner and mode the guest has told its package manager
    overridden: frozenset[str] = frozenset()

    def run(self) -> dict[str, Side]:
        """Returns the side that each changed package comes from."""
        old = self.databases[Side.OLD]
        self._changed = {
            side: {key for key in old.keys() | self.databases[side].keys()
                   if old.get(key) != self.databases[side].get(key)}
            for side in SIDES}
        self._contested = self._changed[Side.GUEST] & self._changed[Side.BASE]
        self.origins = {key: side for side in SIDES
                        for key in self._changed[side]}
        for key in sorted(self._contested):
            self.origins[key] = self._winner(key)
        self._honour_holds()
        self._honour_removals()
        self._settle_files()
        self._name_broken()
        return self.origins

    def _winner(self, key: str) -> Side:
        was, mine, theirs = (
            package if package and package.installed else None
            for package in (self.databases[side].get(key) for side in Side))
        if mine and theirs:
            order = self.compare(mine.version, theirs.version)
            if mine.held and order < 0:
                self.system.tell("note", self.path, f"the guest holds {key} at"
                                 f" {mine.version}; the base has "
                                 f"{theirs.version}")
            winner = Side.GUEST if order > 0 or mine.held else Side.BASE
            if order:
                self.system.tell(
                    "merge", self.path, f"{key} is the {winner.value}'s, "
                    + self.databases[winner][key].version)
            return winner
        if not mine and not theirs or mine and mine.held:
            return Side.GUEST
        has = Side.GUEST if mine else Side.BASE
        if not was:
            return has
        # An upgrade keeps a package current, and says nothing on having it
        self.system.tell("note", self.path, f"{key} goes: the "
                         f"{has.other.value} removed it, and the {has.value} "
                         "only changed its version")
        return has.other

    def _with_kernels(self, side: Side, keys: set[str],
                      without: set[str]) -> set[str]:
        """Adds the parts of kernels that those need in one exact version."""
        kernels = {key: self.relations(each)
                   for key, each in self.databases[side].items()
                   if each.is_kernel and each.installed}
        found, todo = set(keys), list(keys & kernels.keys())
        while todo:
            needs = {need.name: need for _, some in kernels[todo.pop()].needs
                     for need in some if need.signs == (0,)
                     or NAME_WITH_VERSION.search(need.name)}
            more = {key for key in kernels.keys() - found - without if any(
                name in needs and fits(needs[name], version, self.compare)
                for name, version in kernels[key].offers)}
            found |= more
            todo += more
        return found

    def _honour_holds(self) -> None:
        """A newer version may come as another package, as kernels do."""
        guest, base = (self.databases[side] for side in SIDES)
        held = {key for key in self._changed[Side.GUEST] & guest.keys()
                if guest[key].held and guest[key].installed}
        if not held:
            return
        for key in (self._with_kernels(Side.GUEST, held, set())
                    & self._changed[Side.BASE]):
            self._changed[Side.GUEST].add(key)
            self.origins[key] = Side.GUEST
        versions = {guest[key].name: guest[key].version for key in held}
        newer = {key for key, each in base.items() if each.name in versions
                 and self.compare(each.version, versions[each.name]) > 0}
        unwanted = self._with_kernels(Side.BASE, newer, set())
        unwanted -= self._with_kernels(Side.BASE, base.keys() - unwanted,
                                       newer)
        for key in sorted(unwanted - guest.keys() - self._changed[Side.GUEST]):
            self.origins[key] = Side.GUEST
            self.system.tell("note", self.path, f"{key} is left out: the "
                             "guest holds an older version")

    def _honour_removals(self) -> None:
        """Without the package that stands for the newest kernel, none comes.
        """
        old, guest, base = (
            {key: each.name for key, each in self.databases[side].items()
             if each.is_kernel and each.installed} for side in Side)
        shared = {*old.values()} & {*base.values()}
        removed = shared - {*guest.values()}
        if not removed:
            return

        def brought(side: Side, kernels: dict[str, str]) -> set[str]:
            """What only the removed packages need there."""
            gone, kept = ({key for key in kernels if kernels[key] in names}
                          for names in (removed, shared - removed))
            return (self._with_kernels(side, gone, set())
                    - self._with_kernels(side, kept, gone))

        for key in sorted(brought(Side.BASE, base) - old.keys()
                          - guest.keys()):
            self.origins[key] = Side.GUEST
            self.system.tell("note", self.path, f"{key} is left out: the "
                             "guest removed the package that brings it")
        # The base may have dropped the kernel that the guest must go on with
        for key in brought(Side.OLD, old) & guest.keys() - base.keys():
            self._changed[Side.GUEST].add(key)
            self.origins[key] = Side.GUEST

    def _place(self, side: Side | None, name: str, path: str,
               tree: Side) -> str:
        diversion = self.diversions.get(side, {}).get(path)
        if diversion and diversion.exempt != name:
            path = diversion.target
        return self.system.real_path(tree, path)

    def _gather(self) -> None:
        wanted = sorted((side, key) for key, origin in self.origins.items()
                        for side in Side if key in self.databases[side]
                        and (side is Side.OLD or key in self._changed[side]))
        self._contents = dict(zip(wanted, self.contents(wanted)))
        # By path: what each side's package manager wrote or removed
        self._touched: dict[Side, dict[str, _Claim]] = {s: {} for s in SIDES}
        self._claims: dict[str, list[_Claim]] = defaultdict(list)
        for (side, key), contents in self._contents.items():
            name = self.databases[side][key].name
            doers = [each for each in SIDES if side in (each, Side.OLD)
                     and key in self._changed[each]]
            for listed in contents.files:
                claim = _Claim(key, side,
                               self._place(side, name, listed, side), listed)
                for doer in doers:
                    if side is doer or claim.source not in self._touched[doer]:
                        self._touched[doer][claim.source] = claim
                if side is self.origins[key]:
                    self._claims[self._place(None, name, listed, side)].append(
                        claim)

    def _owner(self, path: str) -> _Claim | None:
        """None if there is none, or if the sides' packages disagree."""
        claims = self._claims.get(path, [])
        left = [claim for claim in claims if not any(
            self.databases[claim.side][claim.key].name
            in self._contents[rival.side, rival.key].replaces
            for rival in claims if rival.side is not claim.side)]
        return left[0] if len({claim.side for claim in left}) == 1 else None

    def _settle_files(self) -> None:
        self._gather()
        system = self.system
        configs = []
        # Replaced files of the guest's that only their digests can clear
        self._doubtful: dict[str, tuple[str, Stamp, int]] = {}
        for path in sorted({*self._claims, *self._touched[Side.GUEST],
                            *self._touched[Side.BASE]}):
            part, inner = system.find(path)
            old, guest, base = (part.node(side, inner) for side in Side)
            owner = self._owner(path)
            if (guest or base) and all(node.is_dir for node in (guest, base)
                                       if node):
                if not (guest and base):
                    part.merge.optional_folders[inner] = path in self._claims
            elif owner and owner.source != path:
                system.take(path, owner.side, f"diverted {owner.key}",
                            owner.source)
                if owner.source not in self._claims:
                    system.take(owner.source, owner.side.other, "diverted")
            elif state(guest) == state(base):
                continue
            elif any(self._shipped(side, path) for side in SIDES):
                if (state(old) not in (state(guest), state(base)) or any(
                        self._lost(side, path) for side in SIDES)):
                    configs.append(path)
            elif editor := self._editor(path):
                self._overwrite(path, editor)
            elif owner:
                self._take_back(path, owner.side.other)
            elif path not in self._claims:
                for side in SIDES:
                    if self._lost(side, path):
                        self._take_back(path, side)
        self._check_doubtful()
        self._settle_configs(configs)

    def _editor(self, path: str) -> Side | None:
        """The side that edited a file which the other's package changed."""
        part, inner = self.system.find(path)
        old, *nodes = (part.node(side, inner) for side in Side)
        editors = [side for side in SIDES if path not in self._touched[side]]
        if (len(editors) == 1 and not self._lost(editors[0].other, path)
                and _is_disputed(part, inner) and old
                and path not in self.diversions.get(None, {})
                and not any(node and node.is_dir for node in (old, *nodes))
                and len(set(map(content, (old, *nodes)))) == len(Side)):
            return editors[0]
        return None

    def _overwrite(self, path: str, editor: Side) -> None:
        """As the package manager would, but the edit is not lost."""
        claim = self._touched[editor.other][path]
        self.system.take(path, editor.other, f"package {claim.key}")
        if node := self.system.node(editor, path):
            if (editor is Side.GUEST and node.is_file
                    and claim.listed in self.overridden):
                self.system.copy_access(path, editor, path)
            self._keep_edited(path, claim.key, editor)

    def _keep_edited(self, path: str, key: str,
                     editor: Side = Side.GUEST) -> None:
        self.system.keep(path, editor, "edited, and replaced by the "
                         f"{editor.other.value}'s version of {key}")

    def _check_doubtful(self) -> None:
        """In batches, which bound the memory."""
        batches, total = defaultdict(list), 0
        for path, (_, _, size) in self._doubtful.items():
            total += size
            batches[total // MAX_CHECKED_SIZE].append((Side.GUEST, path))
        for batch in batches.values():
            for (_, path), data in zip(batch, self.system.read(batch)):
                key, stamp, _ = self._doubtful[path]
                if not stamp.is_of(data):
                    self._keep_edited(path, key)

    def _lost(self, side: Side, path: str) -> bool:
        claim = self._touched[side].get(path)
        return bool(claim and self.origins[claim.key] is not side)

    def _take_back(self, path: str, loser: Side) -> None:
        system, claim = self.system, self._touched[loser].get(path)
        old, node = (system.node(side, path) for side in (Side.OLD, loser))
        if (not claim or state(node) == state(old)
                or system.rule(path).action in OUTRANKING_RULES):
            return
        system.take(path, loser.other, f"package {claim.key}")
        if claim.side is loser is Side.GUEST and node:
            if node.is_file and claim.listed in self.overridden:
                system.copy_access(path, loser, path)
            if self._was_edited(path, node, claim):
                self._keep_edited(path, claim.key)
        if loser is Side.BASE and ".so" in leaf(path):
            part, inner = system.find(LIBRARY_CACHE)
            if (system.rule(LIBRARY_CACHE).action == "ldconfig"
                    and part.merge.result(inner)):
                part.merge.amend(inner, part.merge.entry(inner), "ldconfig")
                part.merge.plan.run_ldconfig = True

    def _was_edited(self, path: str, node: Node, claim: _Claim) -> bool:
        """The guest's file; one that was copied in may have any time."""
        contents = self._contents[Side.GUEST, claim.key]
        stamp = contents.stamps.get(claim.listed)
        result = self.system.result(path)
        if node.is_dir or result and result.content == node.content:
            return False
        if not node.is_file:
            return bool(stamp)
        if node.mtime > contents.installed_at:
            return True
        if not stamp or stamp.mtime == node.mtime:
            return False
        if node.size <= MAX_CHECKED_SIZE:
            self._doubtful[path] = claim.key, stamp, node.size
        return node.size > MAX_CHECKED_SIZE

    def _shipped(self, side: Side, path: str) -> Stamp | None:
        """Only for a package that this side changed."""
        claim = self._touched[side].get(path)
        return claim and self._contents[claim.side, claim.key].shipped.get(
            claim.listed)

    def _settle_configs(self, paths: list[str]) -> None:
        """What a side did not edit is its package's; edits merge as text."""
        system = self.system
        paths = [path for path in paths
                 if system.rule(path).action not in OUTRANKING_RULES]
        sources = [(side, path) for path in paths for side in SIDES]
        texts = dict(zip(sources, system.read(sources)))
        for path in paths:
            shipped = {side: self._shipped(side, path) for side in SIDES}
            unedited = [side for side in SIDES if self._is_as_shipped(
                side, path, texts[side, path])]
            owner = self._owner(path)
            part, inner = system.find(path)
            if loser := next((side for side in unedited
                              if self._lost(side, path)
                              or owner and owner.side is not side), None):
                system.take_contents(path, loser.other, "package")
            elif len(unedited) == 1 and len(set(shipped.values())) == 1:
                system.take_contents(path, unedited[0].other, "package")
            elif path not in self._claims:
                # As dpkg and RPM do, set aside the edits to an obsolete one
                for side in SIDES:
                    if shipped[side] and not system.node(side, path):
                        part.merge.settle(inner, side)
            elif len(unedited) == 1 and (
                    # Deleted, or made a link, as authselect does
                    not (node := system.node(unedited[0].other, path))
                    or not node.is_file
                    or self._edited_a_newer_one(unedited[0].other, path)):
                part.merge.settle(inner, unedited[0].other)

    def _is_as_shipped(self, side: Side, path: str, text: bytes) -> bool:
        claim = self._touched[side].get(path)
        shipped = self._shipped(side, path)
        if not claim or not shipped or not self.system.node(side, path):
            return bool(claim and claim.side is Side.OLD
                        and not self.system.node(side, path))
        return shipped.is_of(text)

    def _edited_a_newer_one(self, side: Side, path: str) -> bool:
        """Then the old base's file is not what the edit was made to."""
        claim = self._touched[side].get(path)
        if not claim:
            return False
        old = self._contents.get((Side.OLD, claim.key), Contents())
        return self._shipped(side, path) != old.shipped.get(claim.listed)

    def _name_broken(self) -> None:
        def broken(packages: Database) -> set[str]:
            return broken_relations(
                (self.relations(each) for each in packages.values()
                 if each.installed), self.compare)

        merged = {key: package for side in SIDES
                  for key, package in self.databases[side].items()
                  if self.origins.get(key, Side.BASE) is side}
        problems = broken(merged)
        for side in SIDES if problems else ():
            problems -= broken(self.databases[side])
        for problem in sorted(problems):
            self.system.tell("note", self.path,
                             f"{problem}; run `{self.repair}` in the guest")
