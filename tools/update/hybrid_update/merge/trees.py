# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of one file system."""

import stat
from dataclasses import dataclass, field

from ..errors import Refused
from .accounts import Renumbering
from .attributes import merge_attributes
from .links import group_links
from .pairing import SIDES, Pairing, Versions
from .plan import Entry, Plan, Reader, Source, Step
from .records import Chooser, Malformed
from .rules import MERGERS, Rules
from .tree import (UNCOPYABLE_FLAGS, BaseChange, Changes, Node, Side,
                   ancestors, meaning, state)

MAX_TEXT_SIZE = 32 << 20
SETTLING_RULES = ("guest", "base", "newer", "drop", "ldconfig")


@dataclass
class Policy:
    rules: Rules
    prefer: Side | None = None
    # The folder for losing versions
    keep_in: str = "/hybrid-conflicts"
    # Changes to make to the inputs first: ids on the side that is not
    # preferred, and whole contents on any side
    renumbering: Renumbering = field(default_factory=Renumbering)
    rewrites: dict[Source, bytes] = field(default_factory=dict)


def merge_trees(base: BaseChange, guest: Changes, read: Reader,
                policy: Policy) -> Plan:
    """The plan may be carried out only if it has no "conflict" step."""
    plan = _Merge(base, guest, policy).run(read)
    for path, entry in plan.entries.items():
        if entry and state(entry.node) != state(base.new.get(path)):
            for flag, what in UNCOPYABLE_FLAGS.items():
                if entry.node.flags & flag:
                    raise Refused(f"{policy.rules.mount}{path} {what}, so the "
                                  "guest's change to it cannot be copied")
    return plan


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


class _Merge:
    def __init__(self, base: BaseChange, guest: Changes,
                 policy: Policy) -> None:
        self.base = base
        self.policy = policy
        self.plan = Plan()
        self.texts: dict[Source, bytes] = {}
        self.losers: dict[str, Entry] = {}
        self.steps: dict[str, Step] = {}

        also = {path for _, path in policy.rewrites}
        if policy.renumbering and policy.prefer is Side.GUEST:
            also |= {path for path, node in base.changes.items() if node
                     and policy.renumbering.node(node, None) != node}
        self.pairing = Pairing(base, guest, also, policy.rules.fold_case)
        self.versions = self.pairing.versions
        for found in self.versions.values():
            self._adjust(found)

    def _adjust(self, found: Versions) -> None:
        policy = self.policy
        for side, node in found.nodes.items():
            text = policy.rewrites.get((side, found.paths[side]))
            if text is not None:
                node = self.plan.with_text(node, text)
            if policy.renumbering and side not in (Side.OLD, policy.prefer):
                node = policy.renumbering.node(node, found.nodes.get(Side.OLD))
            found.nodes[side] = node

    def run(self, read: Reader) -> Plan:
        wanted = [source for path, found in self.versions.items()
                  if _both_changed_text(found)
                  and self.policy.rules.action(path) in MERGERS
                  for source in found.paths.items()]
        self.texts = dict(zip(wanted, read(wanted))) | self.policy.rewrites

        entries = self.plan.entries
        for path, found in self.versions.items():
            entries[path] = self._decide(path, found)
            if found.paths.get(Side.BASE, path) != path:
                self.plan.origins[path] = found.paths[Side.BASE]
        for path, found in self.versions.items():
            if found.twin is not None:
                twin = entries[found.twin]
                entries[path] = twin or entries[path]
        self._settle_orphans()
        self._describe()
        self._keep_losers()
        group_links(self.plan, self.versions)
        return self.plan

    def _decide(self, path: str, found: Versions) -> Entry | None:
        old, guest, base = map(found.nodes.get, Side)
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
        return self._settle_whole(
            path, found, f"the guest {_verb(found, Side.GUEST)} it and the "
            f"base {_verb(found, Side.BASE)} it"
            + (", as different kinds of file" if guest and base else ""))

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
            old_text, guest_text, base_text = (
                self.texts[side, found.paths[side]] if side in found.paths
                else b"" for side in Side)
            try:
                data, clashes = MERGERS[action](old_text, guest_text,
                                                base_text, chooser.prefer)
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
            return self.policy.prefer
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

    def _result(self, path: str) -> Node | None:
        if path not in self.plan.entries:
            return self.base.new.get(path)
        entry = self.plan.entries[path]
        return entry.node if entry else None

    def _missing_folders(self, path: str) -> list[str]:
        return [each for each in ancestors(path)
                if not ((node := self._result(each)) and node.is_dir)]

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
                    f"from {self.policy.rules.mount}{origins[path]}")
            elif not before:
                self.steps[path] = Step("add", path)
            elif meaning(before) != meaning(entry.node):
                self.steps[path] = Step("change", path)
            elif before.mtime != entry.node.mtime and not before.is_dir:
                self.steps[path] = Step("change", path, "time only")

    def _keep_losers(self) -> None:
        """They go where no program will take them for its own files."""
        home = self.policy.keep_in
        while self.losers and self._result(home):
            home += "+"
        folders = {each for path in self.losers for each in ancestors(path)}
        for path, loser in sorted(self.losers.items()):
            kept = home + path
            if path in folders and not loser.node.is_dir:
                kept += "~file"
            for folder in self._missing_folders(kept):
                if self._result(folder):
                    raise Refused(f"{self.policy.rules.mount}{folder} is in "
                                  "the way of the losing versions; rename it")
                self.plan.entries[folder] = Entry(Node(
                    stat.S_IFDIR, mode=0o700, mtime=loser.node.mtime))
            self.plan.entries[kept] = loser
            self.steps[path] = self.steps[path]._replace(kept=kept)
        self.plan.steps = [self.steps[path] for path in sorted(self.steps)]
