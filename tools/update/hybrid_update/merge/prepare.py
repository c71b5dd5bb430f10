# SPDX-License-Identifier: GPL-2.0-or-later
"""Adjustments to the inputs, made before they are merged."""

from .accounts import Renumbering, id_clashes, is_system_id, moved_ids
from .plan import Step
from .system import Part, System
from .tree import Side, encode, leaf
from .trees import MAX_TEXT_SIZE

PASSWD, GROUP = "/etc/passwd", "/etc/group"
BOOT_FILES = ("fstab", "crypttab", "grub", "grub.cfg", "extlinux.conf",
              "syslinux.cfg", "cmdline", "resume")


def _account_files(system: System) -> dict[str, dict[Side, bytes]]:
    """Those that a side changed, and that merge by record."""
    paths = []
    for path in (PASSWD, GROUP):
        nodes = [system.node(side, path) for side in Side]
        if (system.rule(path).action == leaf(path)
                and all(node and node.is_text for node in nodes)
                and len({node and node.content for node in nodes}) > 1):
            paths.append(path)
    texts = iter(system.read([(side, path) for path in paths
                              for side in Side]))
    return {path: {side: next(texts) for side in Side} for path in paths}


def separate_ids(system: System) -> None:
    """Gives each account one id, and each id one account.

    Unless told otherwise the guest's ids stand: it may have other disks.
    """
    prefer = system.parts[0].policy.prefer
    winner = prefer or Side.GUEST
    renumbering = {winner: Renumbering(), winner.other: Renumbering()}
    for path, texts in _account_files(system).items():
        moves = {side: each.uids if path == PASSWD else each.gids
                 for side, each in renumbering.items()}
        for side in moves:
            moves[side].update(moved_ids(texts[Side.OLD], texts[side.other],
                                         texts[side]))
        clashes = id_clashes(texts[Side.OLD], texts[winner],
                             texts[winner.other])
        asked = [each for each in clashes if not prefer and not (
            is_system_id(each.id) and is_system_id(each.new_id))]
        settled = [each for each in clashes if each not in asked]
        moves[winner.other].update((each.id, each.new_id) for each in settled)
        if asked:
            system.tell("conflict", path,
                        "; ".join(each.problem for each in asked))
        if settled:
            system.tell(
                "settle", path, "; ".join(each.problem for each in settled)
                + f"; renumbered the {winner.other.value}'s, with its files: "
                + ", ".join(f"{each.id} to {each.new_id}" for each in settled))

    renumbering = {side: each for side, each in renumbering.items() if each}
    for part in system.parts:
        part.policy.renumbering = renumbering
    for side, each in renumbering.items():
        for path in (PASSWD, GROUP):
            node = system.node(side, path)
            if node and node.is_text:
                part, inner = system.find(path)
                part.policy.rewrites[side, inner] = each.accounts(
                    system.read([(side, path)])[0], path == PASSWD)


def translate_uuids(part: Part, uuids: dict[str, str]) -> list[Step]:
    """Makes the guest's boot files name the new base's file systems."""
    old, guest = part.base.old, part.changes
    sources = [(side, path) for path, mine in guest.items()
               if mine and (leaf(path) in BOOT_FILES
                            or "/loader/entries/" in path)
               for side, node in ((Side.GUEST, mine),
                                  (Side.OLD, old.get(path)))
               if uuids and node and node.is_text
               and node.size < MAX_TEXT_SIZE]
    steps = []
    for (side, path), data in zip(sources, part.read(sources)):
        translated = data
        for was, now in uuids.items():
            translated = translated.replace(encode(was), encode(now))
        old_node, mine = old.get(path), guest[path]
        if translated != data and not (
                old_node and mine and old_node.content == mine.content):
            part.policy.rewrites[side, path] = translated
            if side is Side.GUEST:
                steps.append(Step("note", part.policy.rules.mounts.shown(path),
                                  "has the new base's UUIDs"))
    return steps
