# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of one file system."""

import stat
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from ..errors import Refused
from .accounts import Renumbering
from .attributes import merge_attributes
from .links import group_links
from .mounts import is_under
from .pairing import SIDES, Pairing, Versions
from .plan import Entry, Plan, Reader, Source, Step
from .records import Chooser, Malformed
from .rules import MERGERS, Rules
from .tree import (UNCOPYABLE_FLAGS, BaseChange, Changes, Node, Side,
                   ancestors, meaning, parent, state)

MAX_TEXT_SIZE = 32 << 20
SETTLING_RULES = ("guest", "base", "newer", "drop", "derived", "ldconfig")
LISTS = ("union", "dpkg-alternatives")


@dataclass
class Policy:
    rules: Rules
    prefer: Side | None = None
    # The folder for losing versions
    keep_in: str = "/hybrid-conflicts"
    # Changes to make to the inputs first: ids, and whole contents
    renumbering: dict[Side, Renumbering] = field(default_factory=dict)
    rewrites: dict[Source, bytes] = field(default_factory=dict)


def _entry(found: Versions, side: Side) -> Entry | None:
    if side not in found.nodes:
        return None
    return Entry(found.nodes[side], (side, found.paths[side]))


def _both_changed_text(found: Versions) -> bool:
    nodes = found.nodes.values()
    return (all(side in found.nodes for side in SIDES)
            and all(n.is_text and n.size <= MAX_TEXT_SIZE for n in nodes)
            and len({node.content for node in nodes}) == len(nodes))


def _verb(found: Versions, side: Side) -> str:
    old, node = found.nodes.get(Side.OLD), found.nodes.get(side)
    if not node:
        return "deleted"
    if not old:
        return "added"
    return "changed" if old.kind == node.kind else "replaced"


class TreeMerge:
    """Decides each path when it is made; may be amended until `finish`."""

    def __init__(self, base: BaseChange, guest: Changes, read: Reader,
                 policy: Policy) -> None:
        self.base = base
        self.read = read
        self.policy = policy
        self.plan = Plan()
        self.losers: dict[str, Entry] = {}
        self.steps: dict[str, Step] = {}
        self.amended: set[str] = set()
        # Folders that stay while they hold anything, or (True) in any case
        self.optional_folders: dict[str, bool] = {}
        self._preferred: dict[str, Side] = {}

        also = {path for _, path in policy.rewrites}
        if renumbering := policy.renumbering.get(Side.BASE):
            also |= {path for path, node in base.changes.items() if node
                     and renumbering.node(node, None) != node}
        self.pairing = Pairing(base, guest, also, policy.rules.fold_case)
        self.versions = self.pairing.versions
        for found in self.versions.values():
            self._adjust(found)
        wanted = [source for path, found in self.versions.items()
                  if _both_changed_text(found)
                  and policy.rules.action(path) in MERGERS
                  or self._is_emptied_list(path, found)
                  for source in found.paths.items()]
        self.texts = dict(zip(wanted, read(wanted))) | policy.rewrites

        entries = self.plan.entries
        for path, found in self.versions.items():
            entries[path] = self._decide(path, found)
            if found.paths.get(Side.BASE, path) != path:
                self.plan.origins[path] = found.paths[Side.BASE]
        for path, found in self.versions.items():
            if found.twin is not None:
                twin = entries[found.twin]
                entries[path] = twin or entries[path]

    def _adjusted(self, source: Source, node: Node, old: Node | None,
                  other: Node | None) -> Node:
        if (text := self.policy.rewrites.get(source)) is not None:
            node = self.plan.with_text(node, text)
        renumbering = self.policy.renumbering.get(source[0])
        return renumbering.node(node, old, other) if renumbering else node

    def _adjust(self, found: Versions) -> None:
        nodes = dict(found.nodes)
        for side, node in nodes.items():
            found.nodes[side] = self._adjusted(
                (side, found.paths[side]), node, found.nodes.get(Side.OLD),
                nodes.get(side.other))

    def version(self, side: Side, path: str) -> Entry | None:
        node = self.pairing.node(side, path)
        return node and Entry(self._adjusted(
            (side, path), node, self.base.old.get(path),
            self.pairing.node(side.other, path)), (side, path))

    def entry(self, path: str) -> Entry | None:
        if path in self.plan.entries:
            return self.plan.entries[path]
        return self.version(Side.BASE, path)

    def result(self, path: str) -> Node | None:
        entry = self.entry(path)
        return entry.node if entry else None

    def result_text(self, path: str) -> bytes:
        entry = self.entry(path)
        if entry and entry.node.content in self.plan.texts:
            return self.plan.texts[entry.node.content]
        if entry and entry.node.is_file and entry.source:
            return self.read([entry.source])[0]
        return b""

    def amend(self, path: str, entry: Entry | None, why: str) -> None:
        """Overrules what was decided for a path."""
        known = len(self.versions)
        self.pairing.include(path)
        # Other names of the same files, which the guest did not change
        added = len(self.versions) - known
        for name in islice(reversed(self.versions), added):
            self.plan.entries.setdefault(name, self.version(Side.BASE, name))
        self.plan.entries[path] = entry
        self.plan.origins.pop(path, None)
        self.amended.add(path)
        self.losers.pop(path, None)
        action = ("rule" if not entry or entry.source else
                  "merge" if entry.node.inode else "add")
        self.steps[path] = Step(action, path, why)

    def keep(self, path: str, loser: Side, why: str) -> None:
        """Sets aside a version that an amendment replaced."""
        self.steps[path] = Step("settle", path, why)
        if entry := self.version(loser, path):
            self.losers[path] = entry

    def settle(self, path: str, side: Side) -> None:
        """If there is a conflict, as if the user preferred that side."""
        if path in self.steps and self.steps[path].action == "conflict":
            self._preferred[path] = side
            self.plan.entries[path] = self._decide(path, self.versions[path])

    def clash(self, path: str, reason: str) -> None:
        """For an amended path, which has the preferred side's choices."""
        if prefer := self.policy.prefer:
            self.keep(path, prefer.other,
                      f"{reason}; took the {prefer.value}'s")
        else:
            self.steps[path] = Step("conflict", path, reason)

    @property
    def has_conflicts(self) -> bool:
        """So far; files in a folder that has gone may become some."""
        return any(step.action == "conflict" for step in self.steps.values()
                   ) or any(entry and path and not self.result(parent(path))
                            for path, entry in self.plan.entries.items())

    def finish(self) -> Plan:
        """The plan may be carried out only if it has no "conflict" step."""
        self._restore_optional_folders()
        self._settle_orphans()
        self._prune_optional_folders()
        self._describe()
        self._keep_losers()
        group_links(self.plan, self.versions)
        for path, entry in self.plan.entries.items():
            if entry and state(entry.node) != state(self.base.new.get(path)):
                for flag, what in UNCOPYABLE_FLAGS.items():
                    if entry.node.flags & flag:
                        raise Refused(
                            f"{self.policy.rules.mounts.shown(path)} {what}, "
                            "so the guest's change to it cannot be copied")
        return self.plan

    def _restore_optional_folders(self) -> None:
        for path in self.optional_folders:
            if not self.result(path):
                self.plan.entries[path] = (self.version(Side.BASE, path)
                                           or self.version(Side.GUEST, path))
            if path in self.steps and self.steps[path].action == "conflict":
                del self.steps[path]

    def _prune_optional_folders(self) -> None:
        entries = self.plan.entries
        held = Counter(parent(path) for path in entries if entries[path])
        for path in sorted(self.optional_folders, reverse=True):
            if not (self.optional_folders[path] or held[path] or any(
                    child not in entries
                    for child in self.base.new.children(path))):
                held[parent(path)] -= bool(entries.get(path))
                entries[path] = None

    def _decide(self, path: str, found: Versions) -> Entry | None:
        old, guest, base = map(found.nodes.get, Side)
        if found.whole:
            return _entry(found, found.whole)
        if found.clash and meaning(guest) != meaning(base):
            return self._settle_whole(path, found, found.clash)
        if state(guest) in (state(old), state(base)):
            return _entry(found, Side.BASE)
        if state(base) == state(old):
            return _entry(found, Side.GUEST)
        if guest and base and guest.kind == base.kind:
            return self._combine(path, found, guest, base)
        for side in SIDES:
            if not found.changed(side.other):
                return _entry(found, side)
        if self._is_emptied_list(path, found):
            with suppress(Malformed):
                return self._merge_emptied_list(path, found)
        return self._settle_whole(
            path, found, f"the guest {_verb(found, Side.GUEST)} it and the "
            f"base {_verb(found, Side.BASE)} it"
            + (", as different kinds of file" if guest and base else ""))

    def _is_emptied_list(self, path: str, found: Versions) -> bool:
        """Such a file goes with its last item, to which the other side added.
        """
        return (len(found.nodes) == 2 and all(map(found.changed, SIDES))
                and Side.OLD in found.nodes and all(
                    node.is_text and node.size <= MAX_TEXT_SIZE
                    for node in found.nodes.values())
                and self.policy.rules.action(path) in LISTS)

    def _texts(self, found: Versions) -> tuple[bytes, bytes, bytes]:
        old, guest, base = (self.texts[side, found.paths[side]]
                            if side in found.paths else b"" for side in Side)
        return old, guest, base

    def _merge_emptied_list(self, path: str, found: Versions) -> Entry | None:
        action = self.policy.rules.action(path)
        data, _ = MERGERS[action](*self._texts(found), Side.GUEST)
        self.steps[path] = Step("merge", path, action)
        node = found.nodes.get(Side.GUEST) or found.nodes[Side.BASE]
        return Entry(self.plan.with_text(node, data)) if data else None

    def _combine(self, path: str, found: Versions, guest: Node,
                 base: Node) -> Entry | None:
        """Merges two versions that are of one kind."""
        old = found.nodes.get(Side.OLD)
        action = self.policy.rules.action(path)
        if action == "conflict" and meaning(guest) != meaning(base) and all(
                map(found.changed, SIDES)):
            return self._settle_whole(path, found, "both changed it")
        if old and old.kind != guest.kind:
            old = None
        chooser = Chooser(self._winner(path, found) or Side.GUEST)
        source: Source | None = None

        if guest.content == base.content:
            retimed = not old or old.mtime != guest.mtime
            result = guest if retimed else base
            if guest.is_dir and base.mtime > guest.mtime:
                result = base
            source = Side.BASE, found.paths[Side.BASE]
        elif old and old.content in (guest.content, base.content):
            side = Side.BASE if old.content == guest.content else Side.GUEST
            result, source = found.nodes[side], (side, found.paths[side])
        elif (action in MERGERS and _both_changed_text(found)
              and (old or action != "lines")):
            try:
                data, clashes = MERGERS[action](*self._texts(found),
                                                chooser.prefer)
            except Malformed as error:
                return self._settle_whole(
                    path, found, f"cannot be merged as {action}: {error}")
            chooser.clashes += clashes
            # Differ from both sides' times, so that caches notice
            result = self.plan.with_text(guest, data)._replace(
                mtime=max(guest.mtime, base.mtime) + 10**9)
            self.steps[path] = Step("merge", path, action)
        else:
            return self._settle_whole(
                path, found, "both changed it, and it cannot be merged as text"
                if old else "both added it, with different contents")

        result = merge_attributes(chooser, old, guest, base, result)
        if chooser.clashes:
            self._record(path, found, "; ".join(chooser.clashes),
                         self._winner(path, found))
        return Entry(result, source)

    def _winner(self, path: str, found: Versions) -> Side | None:
        action = self.policy.rules.action(path)
        if action not in SETTLING_RULES:
            return self._preferred.get(path, self.policy.prefer)
        if action == "derived":
            return Side.GUEST
        if action in ("guest", "base"):
            return Side(action)
        return max((side for side in SIDES if side in found.nodes),
                   key=lambda side: found.nodes[side].mtime)

    def _record(self, path: str, found: Versions, reason: str,
                winner: Side | None) -> None:
        action = self.policy.rules.action(path)
        if not winner:
            self.steps[path] = Step("conflict", path, reason)
            return
        if action in SETTLING_RULES:
            self.steps[path] = Step("rule", path, action)
        else:
            self.steps[path] = Step(
                "settle", path, f"{reason}; took the {winner.value}'s")
        # The other rules are for files whose losing version nobody wants
        if action not in SETTLING_RULES or action == "base":
            if loser := _entry(found, winner.other):
                self.losers[path] = loser

    def _settle_whole(self, path: str, found: Versions,
                      reason: str) -> Entry | None:
        winner = self._winner(path, found)
        self._record(path, found, reason, winner)
        entry = _entry(found, winner or Side.GUEST)
        action = self.policy.rules.action(path)
        self.plan.run_ldconfig |= action == "ldconfig"
        if action == "drop" and entry and not entry.node.is_dir:
            return None
        return entry

    def _missing_folders(self, path: str) -> list[str]:
        return [each for each in ancestors(path)
                if not ((node := self.result(each)) and node.is_dir)]

    def _settle_orphans(self) -> None:
        """Deals with files whose folder the other side did away with."""
        entries = self.plan.entries
        orphans = [(path, entry) for path, entry in sorted(entries.items())
                   if entry and self._missing_folders(path)]
        verdicts = []
        for path, entry in orphans:
            found = self.versions[path]
            folder = self._missing_folders(path)[0]
            theirs = self.pairing.node(Side.BASE, folder)
            owner = Side.BASE if theirs and theirs.is_dir else Side.GUEST
            winner = self._winner(path, found)
            if self.policy.rules.action(path) == "newer":
                winner = owner
            elif self.policy.rules.action(path) == "derived":
                winner = owner.other
            verdicts.append((path, entry, owner, winner,
                             f"the {owner.value} has it in a folder that the "
                             f"{owner.other.value} removed"))
        for path, _, owner, winner, reason in verdicts:
            if winner is owner:
                self._restore_folders(path, owner)
            if winner is not owner.other and path not in self.losers:
                self._record(path, Versions(), reason, winner)
        for path, entry, owner, winner, reason in verdicts:
            if winner and self._missing_folders(path):
                entries[path] = None
                self._record(path, Versions(), reason, owner.other)
                if (owner is Side.GUEST
                        and self.policy.rules.action(path) != "derived"
                        or self.steps[path].action == "settle"):
                    self.losers[path] = entry

    def _restore_folders(self, path: str, owner: Side) -> None:
        for folder in self._missing_folders(path):
            found = self.versions.get(folder, Versions())
            choices = found.nodes.get(owner), self.pairing.node(owner, folder)
            node = next((each for each in choices if each and each.is_dir),
                        Node(stat.S_IFDIR, mode=0o755))
            if displaced := self.plan.entries.get(folder):
                self.losers[folder] = displaced
                self.steps[folder] = Step(
                    "settle", folder, f"the {owner.value} has files in a "
                    f"folder of this name; took the {owner.value}'s")
            self.plan.entries[folder] = Entry(node)

    def _describe(self) -> None:
        origins = self.plan.origins
        moved = {origins[path] for path in origins if self.plan.entries[path]}
        for path, entry in self.plan.entries.items():
            before = self.base.new.get(path)
            if path in self.steps:
                continue
            if not entry:
                if before and path not in moved:
                    self.steps[path] = Step("delete", path)
            elif path in origins:
                self.steps[path] = Step(
                    "rename", path,
                    f"from {self.policy.rules.mounts.shown(origins[path])}")
            elif not before:
                self.steps[path] = Step("add", path)
            elif meaning(before) != meaning(entry.node):
                self.steps[path] = Step("change", path)
            elif before.mtime != entry.node.mtime and not before.is_dir:
                self.steps[path] = Step("change", path, "time only")

    def _keep_losers(self) -> None:
        """They go where no program will take them for its own files."""
        mounts = self.policy.rules.mounts
        home = mounts.main_folder + self.policy.keep_in
        while self.losers and self.result(home):
            home += "+"
        folders = {each for path in self.losers for each in ancestors(path)}
        for path, loser in sorted(self.losers.items()):
            kept = home + (path.removeprefix(mounts.main_folder)
                           if is_under(path, mounts.main_folder) else path)
            if path in folders and not loser.node.is_dir:
                kept += "~file"
            for folder in self._missing_folders(kept):
                if self.result(folder):
                    raise Refused(f"{mounts.shown(folder)} is in the way "
                                  "of the losing versions; rename it")
                self.plan.entries[folder] = Entry(Node(
                    stat.S_IFDIR, mode=0o700, mtime=loser.node.mtime))
            self.plan.entries[kept] = loser
            self.steps[path] = self.steps[path]._replace(kept=kept)
        self.plan.steps = [self.steps[path] for path in sorted(self.steps)]
