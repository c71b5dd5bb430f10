# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges files that list kernel arguments or name services, word by word."""

import re

from .lines import Merged, merge_lines, split
from .records import Chooser, join_rows, merge_sets, rows
from .tree import Side, decode
from .versions import compare_kernels

START = re.compile(
    rb"""\s*(?:GRUB_CMDLINE_\w+=["']|(?:linux\w*|options)\s+|kernelopts=)"""
    rb"|(?=(?:.* )?root=)")
# A line of nsswitch.conf, and one service with its actions in brackets
SERVICES = re.compile(rb"(\w+:[ \t]*)([^#\n]*)\n")
SERVICE = re.compile(rb"\S+(?:\s+\[[^]]*\])*")
ENVIRONMENT_HEAD, ENVIRONMENT_SIZE = b"# GRUB Environment Block\n", 1024


def _merge_in_order(old: list[bytes], guest: list[bytes],
                    base: list[bytes]) -> list[bytes]:
    """The order matters, as among consoles; the guest's stands if it is new.
    """
    common = set(old).intersection(guest, base)
    was, mine = ([word for word in side if word in common]
                 for side in (old, guest))
    return (merge_sets(old, guest, base) if mine == was
            else merge_sets(old, base, guest))


def merge_words(old: bytes, guest: bytes, base: bytes) -> bytes | None:
    """None unless they are lines of arguments that can go together."""
    frames, words = [], []
    for line in (old, guest, base):
        if not (start := START.match(line)):
            return None
        body = line[start.end():].rstrip()
        if start[0].endswith((b'"', b"'")):
            if not body.endswith(start[0][-1:]):
                return None
            body = body[:-1]
        frames.append((start[0], line[start.end() + len(body):]))
        words.append(body.split())
    chooser = Chooser(Side.GUEST)
    head, tail = chooser.pick("the line", *frames)

    def values(side: list[bytes], name: bytes) -> list[bytes]:
        return [word for word in side if word.split(b"=")[0] == name]

    for name in {word.split(b"=")[0] for side in words for word in side}:
        chooser.pick("an argument", *(values(side, name) for side in words))
    if chooser.clashes:
        return None
    return head + b" ".join(_merge_in_order(*words)) + tail


def merge_arguments(old: bytes, guest: bytes, base: bytes,
                    prefer: Side) -> Merged:
    return merge_lines(old, guest, base, prefer, merge_words)


def _merge_services(*lines: bytes) -> bytes | None:
    found = [each for line in lines if (each := SERVICES.fullmatch(line))]
    if len(found) < 3 or len({each[1].strip() for each in found}) > 1:
        return None
    words = [SERVICE.findall(each[2]) for each in found]
    merged = _merge_in_order(*words)
    if len({word.split()[0] for word in merged}) < len(merged):
        return None
    return found[1][1] + b" ".join(merged) + b"\n"


def merge_nsswitch(old: bytes, guest: bytes, base: bytes,
                   prefer: Side) -> Merged:
    """Each module's package adds its service to the lines."""
    sides = [split(data) for data in (old, guest, base)]
    was, mine, theirs = ({line.partition(b":")[0]: line for line in lines
                          if SERVICES.fullmatch(line)} for lines in sides)
    merged = merge_lines(old, guest, base, prefer, _merge_services)
    if not merged.clashes:
        return merged
    # Or a line for another database, whose place does not matter
    added = {name: line for name, line in (theirs | mine).items()
             if name not in was}
    guest, base = (b"".join(line for line in lines
                            if line.partition(b":")[0] not in added)
                   for lines in sides[1:])
    data, clashes = merge_lines(old, guest, base, prefer, _merge_services)
    for name in added:
        if name in mine and name in theirs:
            added[name] = _merge_services(name + b":\n", mine[name],
                                          theirs[name]) or b""
    if clashes or not all(added.values()):
        return merged
    return Merged(join_rows(rows(data)) + b"".join(added.values()), [])


def merge_environment(old: bytes, guest: bytes, base: bytes,
                      prefer: Side) -> Merged:
    """GRUB's variables are the guest's, but for the entry of a newer kernel.
    """
    def parse(data: bytes) -> dict[str, bytes]:
        return {decode(line.partition(b"=")[0]): line for line in rows(data)
                if not line.startswith(b"#")}

    def combine(name: str, was: bytes | None, mine: bytes,
                theirs: bytes) -> bytes:
        # An entry is named after the machine, and then the kernel
        versions = [decode(re.sub(rb"^.*?=([0-9a-f]{32}-)?", b"", line))
                    for line in (was or b"", mine, theirs)]
        if (name == "saved_entry" and compare_kernels(*versions[:2]) <= 0
                and compare_kernels(*versions[1:]) < 0):
            return theirs
        return merge_words(was or b"", mine, theirs) or mine

    merged = Chooser(Side.GUEST).records("", parse(old), parse(guest),
                                         parse(base), combine)
    return Merged((ENVIRONMENT_HEAD + join_rows(merged.values())).ljust(
        ENVIRONMENT_SIZE, b"#"), [])
