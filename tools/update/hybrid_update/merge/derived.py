# SPDX-License-Identifier: GPL-2.0-or-later
"""Files that follow from other files are made again, not merged.

A side's version is right if that side has the same inputs as the result.
Failing that, the best version stands in until the guest's next boot.
"""

import re
from functools import cache

from .alternatives import choose_alternative
from .boot import link_kernel, merge_boot_entry, merge_grub_menu
from .initrd import graft_initrd
from .jobs import Job
from .pairing import SIDES
from .pam import make_pam
from .records import Malformed
from .rules import MERGERS, Recipe, Rule
from .system import System
from .tree import Side, content
from .trees import MAX_TEXT_SIZE

WHY = "derived"
# Each amends the result, and returns what it found that the sides disagree on
MAKERS = {"grub-menu": merge_grub_menu, "boot-entry": merge_boot_entry,
          "kernel-link": link_kernel, "alternatives": choose_alternative,
          "initrd": graft_initrd, "pam": make_pam}


def _filled(text: str, names: tuple[str, ...]) -> str:
    return re.sub(r"\$([1-9])", lambda m: names[int(m[1]) - 1], text)


def side_with_inputs(system: System, inputs: tuple[str, ...]) -> Side | None:
    """The one side that has them as the result does."""
    stale = system.stale_sides(inputs)
    return stale.pop().other if len(stale) == 1 else None


class _Remaker:
    def __init__(self, system: System) -> None:
        self.system = system
        self._stale_sides = cache(system.stale_sides)

    def remake(self, path: str, recipe: Recipe,
               names: tuple[str, ...]) -> bool:
        """Returns whether the guest must make it again."""
        system = self.system
        subject = _filled(recipe.of, names)
        if subject and not system.result(subject):
            if any(system.node(side, subject) for side in Side):
                system.remove(path, f"goes with {subject}")
            return False

        inputs = tuple(_filled(glob, names) for glob in recipe.inputs)
        stale = self._stale_sides(inputs)
        changers = [side for side in SIDES if system.changed(side, path)]
        winner = self._best(path, subject, changers, stale)
        mine = system.node(Side.GUEST, path)
        if recipe.merge == "guest" and Side.GUEST in changers and mine:
            winner = Side.GUEST
        # No input that we know explains it; perhaps it was edited
        unexplained = (
            winner is Side.BASE and Side.GUEST in changers
            and not any(system.changed(Side.GUEST, glob) for glob in inputs))
        if changers != [winner]:
            system.take(path, winner, WHY)
        if (unexplained and mine and mine.is_file and not recipe.merge
                and content(mine) != content(system.result(path))):
            system.keep(path, Side.GUEST, "made anew, though it may be edited")
        # Unlike text, an initrd is not worth making if one is right as it is
        if recipe.merge and (recipe.merge != "initrd" or winner in stale) and (
                clashes := self._merge(path, recipe.merge)):
            part, inner = system.find(path)
            part.merge.clash(inner, "; ".join(clashes))
        return bool(system.result(path)) and (winner in stale or unexplained)

    def _best(self, path: str, subject: str, changers: list[Side],
              stale: set[Side]) -> Side:
        system = self.system

        def merit(side: Side) -> tuple[bool, ...]:
            # An initrd is of no use with another build of its kernel
            fits = not subject or content(
                system.node(side, subject)) == content(system.result(subject))
            # What only the guest changed, it may have changed by hand
            return (fits, changers == [side] == [Side.GUEST],
                    side not in stale, side in changers,
                    bool(system.node(side, path)), side is Side.GUEST)

        return max(SIDES, key=merit)

    def _merge(self, path: str, method: str) -> list[str]:
        system = self.system
        nodes = [system.node(side, path) for side in Side]
        if method == "guest" or any(
                node and node.is_text and node.size > MAX_TEXT_SIZE
                for node in nodes):
            return []
        try:
            if method in MAKERS:
                return MAKERS[method](system, path)
            if len(set(map(content, nodes))) < 3 or not all(
                    node and node.is_text for node in nodes[1:]):
                return []
            old, guest, base = system.read([(side, path) for side in Side])
            data, clashes = MERGERS[method](old, guest, base,
                                            system.preferred)
        except Malformed as error:
            return [f"cannot be merged as {method}: {error}"]
        system.write(path, data, method)
        return clashes


def _is_open(system: System, path: str, rule: Rule) -> bool:
    """A file that a package ships is settled, whatever it looks like."""
    part, inner = system.find(path)
    nodes = [system.node(side, path) for side in SIDES]
    return (system.rule(path) is rule and inner not in part.merge.amended
            and any(nodes) and not any(node and node.is_dir for node in nodes))


def remake_derived(system: System) -> list[Job]:
    """In the order of the rules, since one may be an input of the next."""
    remaker, jobs = _Remaker(system), []
    for rank, rule in enumerate(system.find("")[0].policy.rules.all):
        if not rule.recipe:
            continue
        for path in sorted({each for side in SIDES
                            for each in system.changed(side, rule.glob)}):
            match = re.fullmatch(rule.pattern, path, re.S)
            if (match and _is_open(system, path, rule)
                    and remaker.remake(path, rule.recipe, match.groups())):
                jobs += [Job(stage, rank, command,
                             match.groups() if "$" in command else (), path)
                         for stage, command in rule.recipe.commands]
    return jobs
