# SPDX-License-Identifier: GPL-2.0-or-later
"""Debian's PAM stacks for the result's profiles, with both sides' edits.

Their lines jump over each other by count, so even a clean merge as text can
lock everyone out.  What is made here, pam-auth-update takes for its own work.
"""

from dataclasses import dataclass
from functools import partial

from .lines import Merged, merge_lines
from .pairing import SIDES
from .pamfiles import (KINDS, Profile, Stack, fill, parse_lines, parse_profile,
                       parse_saved, parse_stack, split_blocks, write_stack)
from .records import Chooser
from .system import System
from .tree import Side, decode, encode, leaf, meaning

PROFILES, SEEN = "/usr/share/pam-configs", "/var/lib/pam/seen"
CONFIG, SAVED = "/etc/pam.d/common-{}".format, "/var/lib/pam/{}".format
PATHS = (*map(CONFIG, KINDS), *map(SAVED, KINDS), SEEN)
WHY = "pam"


@dataclass
class _Setup:
    """One side's."""

    texts: dict[str, bytes]

    def __post_init__(self) -> None:
        self.stacks: dict[str, Stack] = {
            kind: stack for kind in KINDS if (stack := parse_stack(
                self.text(CONFIG(kind)), self.text(SAVED(kind))))}
        # One line that no profile explains, and pam-auth-update stops
        self.is_managed = len(self.stacks) == len(KINDS)

    def text(self, path: str) -> str:
        return decode(self.texts[path])

    def enables(self, name: str, if_unknown: bool) -> bool:
        return (any(name in stack.profiles for stack in self.stacks.values())
                or if_unknown and name not in self.text(SEEN).split("\n"))


Setups = dict[Side, _Setup]


def _profiles(system: System) -> dict[str, Profile]:
    """The result's, in the order of the stacks."""
    found = [(leaf(path), parse_profile(decode(system.result_text(path))))
             for path in {each for side in SIDES
                          for each in system.children(side, PROFILES)}
             if system.result(path) and not path.endswith(("~", "#"))]
    return dict(sorted(found, reverse=True,
                       key=lambda each: (each[1].priority, each[0])))


def _enabled(system: System, setups: Setups,
             profiles: dict[str, Profile]) -> dict[str, Profile]:
    def is_chosen(name: str) -> bool:
        was = setups[Side.OLD].enables(name, profiles[name].is_default)
        mine, theirs = (setups[side].enables(name, was) for side in SIDES)
        return theirs if mine == was else mine

    names = set(filter(is_chosen, profiles))
    if not any(profiles[name].authenticates for name in names):
        # Or anyone could log in
        names |= {name for name, each in profiles.items()
                  if each.authenticates and each.is_default}
        system.tell("note", CONFIG("auth"), "no profile that checks passwords "
                    "is left, so the default ones are enabled")
    for name, profile in profiles.items():
        for rival in sorted(names & profile.rivals) if name in names else ():
            names.remove(rival)
            system.tell("note", f"{PROFILES}/{rival}",
                        f"is disabled: it cannot go with the profile {name}")
    return {name: each for name, each in profiles.items() if name in names}


def _options(chooser: Chooser, stacks: list[Stack], line: str,
             stock: list[str]) -> list[str]:
    edits = [stack.edits.get(line, set()) for stack in stacks]
    added, removed = set(), set()
    for name in sorted({word.split("=")[0] for each in edits
                        for _, word in each}):
        chosen = chooser.pick(f"the option {name}", *(
            {edit for edit in each if edit[1].split("=")[0] == name}
            for each in edits))
        added |= {word for is_added, word in chosen if is_added}
        removed |= {word for is_added, word in chosen if not is_added}
    return [word for word in stock if word not in removed] + sorted(
        added.difference(stock))


def _made_anew(system: System, setups: Setups) -> dict[str, Merged]:
    profiles = _profiles(system)
    enabled = _enabled(system, setups, profiles)
    made = {SEEN: Merged(encode("".join(f"{n}\n" for n in profiles)), [])}
    for kind in KINDS:
        stacks = [setups[side].stacks[kind] for side in Side]
        old, guest, base = (encode(stack.frame) for stack in stacks)
        frame, clashes = merge_lines(old, guest, base, system.preferred)
        chooser = Chooser(system.preferred)
        blocks, saved = write_stack(kind, enabled,
                                    partial(_options, chooser, stacks))
        made[CONFIG(kind)] = Merged(encode(fill(decode(frame), blocks)),
                                    clashes + chooser.clashes)
        made[SAVED(kind)] = Merged(encode(saved), [])
    return made


def _lost_modules(system: System, guest: _Setup, kind: str) -> list[str]:
    gone = {line[3] for name, line in parse_saved(guest.text(SAVED(kind)))
            if system.node(Side.GUEST, f"{PROFILES}/{name}")
            and not system.result(f"{PROFILES}/{name}")}
    return [line[3] for line in parse_lines(guest.text(CONFIG(kind)))
            if line and line[3] in gone and line[2] != "optional"]


def _left_to_the_guest(system: System, setups: Setups) -> dict[str, Merged]:
    """As after the same installations in the guest, its stacks stand."""
    old, guest, base = setups.values()
    made = {path: Merged(guest.texts[path], []) for path in PATHS}
    for kind in KINDS:
        path, was, theirs = CONFIG(kind), old.stacks[kind], base.stacks[kind]
        clashes = [f"the guest's stack needs {module}, which the base removed"
                   for module in _lost_modules(system, guest, kind)]
        if clashes:
            made[path] = Merged(setups[system.preferred].texts[path], clashes)
        elif was.edits != theirs.edits:
            made[path] = _as_text(system, setups, path)
        else:
            made[path] = merge_lines(
                old.texts[path], guest.texts[path],
                encode(fill(theirs.frame, was.blocks)), system.preferred)
            if was.blocks != theirs.blocks:
                system.tell("note", path, "lacks the base's change of "
                            "modules, as the guest edited its stacks by hand;"
                            " `pam-auth-update --force` makes them anew")
    return made


def _as_text(system: System, setups: Setups, path: str) -> Merged:
    old, guest, base = (each.texts[path] for each in setups.values())
    if len({split_blocks(each.text(path))[1][:1]
            for each in setups.values()}) == len(setups):
        return Merged(setups[system.preferred].texts[path],
                      ["both changed its primary modules, one by hand"])
    data, clashes = merge_lines(old, guest, base, system.preferred)
    if clashes and path not in map(CONFIG, KINDS):
        return Merged(setups[system.preferred].texts[path], [])
    return Merged(data, clashes)


def _make(system: System) -> dict[str, Merged]:
    """Nothing if one side's files are right as they are."""
    def is_idle(side: Side) -> bool:
        return not any(system.changed(side, glob)
                       for glob in (*PATHS, f"{PROFILES}/*"))

    stale = system.stale_sides((f"{PROFILES}/*",))
    if any(is_idle(side.other) and side not in stale for side in SIDES):
        return {}
    setups = {side: _Setup(dict(zip(PATHS, system.read(
        [(side, path) for path in PATHS])))) for side in Side}
    if setups[Side.OLD].is_managed and setups[Side.BASE].is_managed:
        return (_made_anew if setups[Side.GUEST].is_managed
                else _left_to_the_guest)(system, setups)
    return {path: _as_text(system, setups, path) for path in PATHS}


def make_pam(system: System, path: str) -> list[str]:
    """They must fit each other, so those that no side changed come along."""
    made = system.once(_make)
    changers = [side for side in SIDES if system.changed(side, path)]
    if path not in made or not all(
            (node := system.node(side, path)) and node.is_text
            for side in changers):
        system.take(path, changers[0] if len(changers) == 1
                    else system.preferred, WHY)
        return ["both changed it, and it cannot be merged as text"] * (
            len({meaning(system.node(side, path)) for side in changers}) - 1)
    others = [each for each in made
              if system.rule(each).recipe and system.result(each)
              and not any(system.changed(side, each) for side in SIDES)]
    for each in (path, *others):
        if system.result_text(each) != made[each].data:
            system.write(each, made[each].data, WHY)
    return made[path].clashes
