# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of values, sets and keyed records."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from .lines import Merged
from .tree import Side

T = TypeVar("T")


class Malformed(Exception):
    """A file is not in the format that its rule expects."""


class Chooser:
    """Takes whichever value changed, and notes where both did."""

    def __init__(self, prefer: Side) -> None:
        self.prefer = prefer
        self.clashes: list[str] = []

    def pick(self, what: str, old: object, guest: T, base: T) -> T:
        if guest in (old, base):
            return base
        if base == old:
            return guest
        if (clash := f"both changed {what}") not in self.clashes:
            self.clashes.append(clash)
        return guest if self.prefer is Side.GUEST else base

    def records(self, noun: str, old: dict[str, T], guest: dict[str, T],
                base: dict[str, T],
                combine: Callable[[str, T | None, T, T], T] | None = None
                ) -> dict[str, T]:
        """`combine` merges a record that both sides have and changed."""
        merged = {}
        for key in interleave(list(guest), list(base)):
            was, mine, theirs = old.get(key), guest.get(key), base.get(key)
            record: T | None
            if (combine and mine is not None and theirs is not None
                    and mine != theirs and was not in (mine, theirs)):
                record = combine(key, was, mine, theirs)
            else:
                record = self.pick(f"{noun} {key}", was, mine, theirs)
            if record is not None:
                merged[key] = record
        return merged


def interleave(guest: Sequence[T], base: Sequence[T]) -> list[T]:
    """The base's items, with the guest's own ahead of what followed them."""
    known = set(base)
    ahead: dict[T, list[T]] = defaultdict(list)
    waiting: list[T] = []
    for item in guest:
        if item in known:
            ahead[item] += waiting
            waiting = []
        else:
            waiting.append(item)
    return [each for item in base
            for each in (*ahead.pop(item, ()), item)] + waiting


def merge_sets(old: Iterable[T], guest: Sequence[T],
               base: Sequence[T]) -> list[T]:
    removed = set(old) - (set(guest) & set(base))
    return [item for item in interleave(guest, base) if item not in removed]


def keyed(pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    """Like dict(), but a repeated key loses nothing."""
    seen: Counter[str] = Counter()
    records = {}
    for key, record in pairs:
        seen[key] += 1
        records[key if seen[key] == 1 else f"{key} ({seen[key]})"] = record
    return records


def rows(data: bytes) -> list[bytes]:
    return data.removesuffix(b"\n").split(b"\n") if data else []


def join_rows(lines: Iterable[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in lines)


def merge_union(old: bytes, guest: bytes, base: bytes, prefer: Side) -> Merged:
    """For lists: keeps each line that either added and neither removed."""
    return Merged(join_rows(merge_sets(rows(old), rows(guest), rows(base))),
                  [])


def merge_choice_and_list(old: bytes, guest: bytes, base: bytes,
                          prefer: Side) -> Merged:
    """As in authselect.conf: a profile, and then a line for each feature."""
    chooser = Chooser(prefer)
    was, mine, theirs = ([row for row in rows(data) if row[:1] not in b"#"]
                         for data in (old, guest, base))
    head = chooser.pick("the profile", was[:1], mine[:1], theirs[:1])
    return Merged(join_rows(head + merge_sets(was[1:], mine[1:], theirs[1:])),
                  chooser.clashes)


def merge_certificates(old: bytes, guest: bytes, base: bytes,
                       prefer: Side) -> Merged:
    """For bundles in PEM: a list of blocks, each with the text before it."""
    def blocks(data: bytes) -> list[bytes]:
        return re.sub(rb"(?m)^-----END .*\n", rb"\g<0>\0", data).split(b"\0")

    return Merged(b"".join(merge_sets(blocks(old), blocks(guest),
                                      blocks(base))), [])
