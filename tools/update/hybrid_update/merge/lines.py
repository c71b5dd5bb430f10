# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of text by lines."""

from collections.abc import Callable
from difflib import SequenceMatcher
from typing import NamedTuple

from .tree import Side

# Past this many lines, very common ones stop serving as anchors: an exact
# comparison would take quadratic time.
EXACT_LINES = 2000


class Merged(NamedTuple):
    """`data` has the preferred side's version wherever there is a clash."""

    data: bytes
    clashes: list[str]


# Makes one line of the old, the guest's and the base's, if it can
LineMerger = Callable[[bytes, bytes, bytes], bytes | None]


class Hunk(NamedTuple):
    start: int
    end: int
    lines: list[bytes]
    side: Side


def split(data: bytes) -> list[bytes]:
    *whole, rest = data.split(b"\n")
    return [line + b"\n" for line in whole] + ([rest] if rest else [])


def _hunks(old: list[bytes], new: list[bytes], side: Side) -> list[Hunk]:
    limit = min(len(old), len(new))
    head = next((i for i in range(limit) if old[i] != new[i]), limit)
    tail = next((i for i in range(limit - head) if old[~i] != new[~i]),
                limit - head)
    old, new = old[head:len(old) - tail], new[head:len(new) - tail]
    matcher = SequenceMatcher(None, old, new, len(new) > EXACT_LINES)
    return [Hunk(head + i, head + j, new[k:m], side)
            for tag, i, j, k, m in matcher.get_opcodes() if tag != "equal"]


def _collide(first: Hunk, second: Hunk) -> bool:
    """Hunks that only touch are independent if their order is beyond doubt."""
    if first.end != second.start:
        return first.end > second.start
    return (first.start == second.end or not first.lines or not second.lines
            or not first.lines[-1].endswith(b"\n")
            or not set(first.lines).isdisjoint(second.lines))


def _apply(old: list[bytes], start: int, end: int,
           hunks: list[Hunk]) -> list[bytes]:
    lines = []
    for hunk in hunks:
        lines += old[start:hunk.start] + hunk.lines
        start = hunk.end
    return lines + old[start:end]


def _line_for_line(group: list[Hunk], old: list[bytes],
                   within: LineMerger | None) -> list[bytes] | None:
    """Merges hunks that only edit lines, and agree where they overlap."""
    edited: dict[int, dict[Side, bytes]] = {}
    for hunk in group:
        if len(hunk.lines) != hunk.end - hunk.start:
            return None
        for number, line in enumerate(hunk.lines, hunk.start):
            edited.setdefault(number, {})[hunk.side] = line
    lines = []
    for number, versions in sorted(edited.items()):
        if len({*versions.values()}) == 1:
            lines.append(versions.popitem()[1])
        elif merged := within and within(old[number], versions[Side.GUEST],
                                         versions[Side.BASE]):
            lines.append(merged)
        else:
            return None
    return lines


def merge_lines(old: bytes, guest: bytes, base: bytes, prefer: Side,
                within: LineMerger | None = None) -> Merged:
    before = split(old)
    groups: list[list[Hunk]] = []
    for hunk in sorted(_hunks(before, split(guest), Side.GUEST)
                       + _hunks(before, split(base), Side.BASE)):
        if groups and any(_collide(each, hunk) for each in groups[-1]):
            groups[-1].append(hunk)
        else:
            groups.append([hunk])

    chosen, clashes = [], []
    for group in groups:
        start, end = group[0].start, max(hunk.end for hunk in group)
        texts = {side: _apply(before, start, end,
                              [hunk for hunk in group if hunk.side is side])
                 for side in {hunk.side for hunk in group}}
        winner = prefer if prefer in texts else prefer.other
        lines = texts[winner]
        if texts.get(winner.other, lines) != lines:
            if agreed := _line_for_line(group, before, within):
                lines = agreed
            else:
                clashes.append(f"both changed it at line {start + 1}")
        chosen.append(Hunk(start, end, lines, winner))
    return Merged(b"".join(_apply(before, 0, len(before), chosen)), clashes)
