# SPDX-License-Identifier: GPL-2.0-or-later
"""Adjustments to the root file system's inputs, made before it is merged."""

from .accounts import id_clashes
from .plan import Reader, Step
from .tree import BaseChange, Changes, Side, encode, leaf
from .trees import MAX_TEXT_SIZE, Policy

PASSWD, GROUP = "/etc/passwd", "/etc/group"
BOOT_FILES = ("fstab", "crypttab", "grub", "grub.cfg", "extlinux.conf",
              "syslinux.cfg", "cmdline", "resume")


def separate_ids(base: BaseChange, guest: Changes, read: Reader,
                 policy: Policy) -> list[Step]:
    """Finds accounts that share an id, and renumbers the loser's if told to.
    """
    winner = policy.prefer or Side.GUEST
    renumbering = policy.renumbering
    steps = []
    for path, moves in ((PASSWD, renumbering.uids), (GROUP, renumbering.gids)):
        nodes = base.old.get(path), guest.get(path), base.new.get(path)
        if (policy.rules.action(path) != leaf(path)
                or not all(node and node.is_text for node in nodes)):
            continue
        problems, fixes = id_clashes(*read(
            [(side, path) for side in (Side.OLD, winner, winner.other)]))
        if problems and policy.prefer:
            moves.update(fixes)
            changes = ", ".join(f"{a} to {b}" for a, b in fixes.items())
            steps.append(Step("settle", path, "; ".join(problems) + (
                f"; renumbered the {winner.other.value}'s, with its files: "
                f"{changes}")))
        elif problems:
            steps.append(Step("conflict", path, "; ".join(problems)))

    for path in (PASSWD, GROUP) if renumbering else ():
        source = winner.other, path
        node = (base.new.get(path) if winner is Side.GUEST
                else guest.get(path, base.old.get(path)))
        if node and node.is_text:
            data, = read([source])
            policy.rewrites[source] = renumbering.accounts(
                data, path == PASSWD)
    return steps


def translate_uuids(base: BaseChange, guest: Changes, read: Reader,
                    policy: Policy, uuids: dict[str, str]) -> list[Step]:
    """Makes the guest's boot files name the new base's file systems."""
    sources = [(side, path) for path, mine in guest.items()
               if mine and (leaf(path) in BOOT_FILES
                            or "/loader/entries/" in path)
               for side, node in ((Side.GUEST, mine),
                                  (Side.OLD, base.old.get(path)))
               if uuids and node and node.is_text
               and node.size < MAX_TEXT_SIZE]
    steps = []
    for (side, path), data in zip(sources, read(sources)):
        translated = data
        for old, new in uuids.items():
            translated = translated.replace(encode(old), encode(new))
        old_node, mine = base.old.get(path), guest[path]
        if translated != data and not (
                old_node and mine and old_node.content == mine.content):
            policy.rewrites[side, path] = translated
            if side is Side.GUEST:
                steps.append(Step("note", path, "has the new base's UUIDs"))
    return steps
