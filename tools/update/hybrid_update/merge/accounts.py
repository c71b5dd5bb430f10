# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges the account files by record, and keeps ids unique."""

import re
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from .lines import Merged
from .records import Chooser, join_rows, keyed, merge_sets, rows
from .tree import Node, Side, decode, encode

Accounts = dict[str, list[str]]

ID, PRIMARY_GROUP = 2, 3
FIRST_SYSTEM_ID, FIRST_USER_ID = 100, 1000
ACLS = ("system.posix_acl_access", "system.posix_acl_default")
ACL_ENTRY = struct.Struct("<HHI")
ACL_USER, ACL_GROUP = 2, 8


def parse(data: bytes) -> Accounts:
    records = (decode(line).split(":") for line in rows(data))
    return keyed((record[0], record) for record in records)


def _format(accounts: Accounts) -> bytes:
    return join_rows(encode(":".join(each)) for each in accounts.values())


def _is_id(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,20}", text))


def _members(text: str | None) -> list[str]:
    return text.split(",") if text else []


def _merger(noun: str, lists: tuple[int, ...] = (), date: int | None = None
            ) -> Callable[[bytes, bytes, bytes, Side], Merged]:
    """`lists` are the fields that hold names; of two dates the later stands.
    """
    def merge(old: bytes, guest: bytes, base: bytes, prefer: Side) -> Merged:
        chooser = Chooser(prefer)

        def one_field(name: str, index: int, was: str | None, mine: str,
                      theirs: str) -> str:
            if index in lists:
                return ",".join(merge_sets(_members(was), _members(mine),
                                           _members(theirs)))
            if index == date and was not in (mine, theirs):
                return max(mine, theirs, key=lambda days: days.zfill(9))
            return chooser.pick(f"{noun} {name}", was, mine, theirs)

        def combine(name: str, was: list[str] | None, mine: list[str],
                    theirs: list[str]) -> list[str]:
            if not len(mine) == len(theirs) == len(was or mine):
                return chooser.pick(f"{noun} {name}", was, mine, theirs)
            return [one_field(name, i, was[i] if was else None, *pair)
                    for i, pair in enumerate(zip(mine, theirs))]

        merged = chooser.records(noun, parse(old), parse(guest), parse(base),
                                 combine)
        return Merged(_format(merged), chooser.clashes)

    return merge


merge_passwd = _merger("user")
merge_shadow = _merger("user", date=2)
merge_group = _merger("group", lists=(3,))
merge_gshadow = _merger("group", lists=(2, 3))


def merge_subid(old: bytes, guest: bytes, base: bytes, prefer: Side) -> Merged:
    """Of two users who were given overlapping ranges, one loses the range."""
    chooser = Chooser(prefer)
    sides = {Side.GUEST: parse(guest), Side.BASE: parse(base)}
    merged = chooser.records("the range of", parse(old), sides[Side.GUEST],
                             sides[Side.BASE])
    ranges = {name: range(int(each[1]), int(each[1]) + int(each[2]))
              for name, each in merged.items()
              if len(each) == 3 and all(map(_is_id, each[1:]))}

    def only(side: Side) -> list[str]:
        return [name for name in ranges
                if sides[side.other].get(name) != merged[name]]

    winners = only(prefer)
    for loser in only(prefer.other):
        for winner in winners:
            a, b = ranges[winner], ranges[loser]
            if max(a.start, b.start) < min(a.stop, b.stop):
                chooser.clashes.append(
                    f"the ranges of {winner} and {loser} overlap")
                merged.pop(loser, None)
    return Merged(_format(merged), chooser.clashes)


def _ids(data: bytes) -> dict[str, int]:
    return {name: int(record[ID]) for name, record in parse(data).items()
            if len(record) > ID and _is_id(record[ID])}


def is_system_id(id_: int) -> bool:
    return id_ < FIRST_USER_ID


class IdClash(NamedTuple):
    problem: str
    id: int
    new_id: int                 # for the loser, to put it right


def moved_ids(old: bytes, mover: bytes, other: bytes) -> dict[int, int]:
    """Ids that one side changed, as an earlier update may have done."""
    was, moved, kept = _ids(old), _ids(mover), _ids(other)
    holders = Counter(kept.values())
    return {id_: moved[name] for name, id_ in was.items()
            if kept.get(name) == id_ != moved.get(name, id_)
            and holders[id_] == 1 and id_ and moved[name]}


def id_clashes(old: bytes, winner: bytes, loser: bytes) -> list[IdClash]:
    """Finds ids that the two sides gave out differently."""
    was, won, lost = _ids(old), _ids(winner), _ids(loser)
    given = [{name: id_ for name, id_ in ids.items() if was.get(name) != id_}
             for ids in (won, lost)]
    taken = {*was.values(), *won.values(), *lost.values()}
    clashes, moves = [], dict[int, int]()
    for name, id_ in given[1].items():
        if id_ in won.values() and any(
                its == id_ == lost.get(other) for other, its in was.items()):
            continue            # a deliberate second name for an old id
        rivals = [other for other, its in given[0].items()
                  if its == id_ and other != name and lost.get(other) != id_]
        if given[0].get(name, id_) != id_:
            clashes.append(IdClash(
                f"{name} has two ids, {won[name]} and {id_}", id_, won[name]))
        elif rivals and won.get(name) != id_:
            # Stay among the system's ids, or among the users'
            first = FIRST_SYSTEM_ID if is_system_id(id_) else id_
            taken.add(moves.setdefault(id_, next(i for i in count(first)
                                                 if i not in taken)))
            clashes.append(IdClash(
                f"{rivals[0]} and {name} both have id {id_}", id_, moves[id_]))
    return clashes


@dataclass
class Renumbering:
    """New ids for accounts that one side made."""

    uids: dict[int, int] = field(default_factory=dict)
    gids: dict[int, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.uids or self.gids)

    def accounts(self, data: bytes, is_passwd: bool) -> bytes:
        columns = ({ID: self.uids, PRIMARY_GROUP: self.gids} if is_passwd
                   else {ID: self.gids})
        records = parse(data)
        for record in records.values():
            for i, moves in columns.items():
                if i < len(record) and _is_id(record[i]):
                    record[i] = str(moves.get(int(record[i]), record[i]))
        return _format(records)

    def _acl(self, value: str) -> str:
        data = bytes.fromhex(value)
        moves = {ACL_USER: self.uids, ACL_GROUP: self.gids}
        entries = sorted((tag, moves.get(tag, {}).get(id_, id_), rights)
                         for tag, rights, id_
                         in ACL_ENTRY.iter_unpack(data[4:]))
        return (data[:4] + b"".join(ACL_ENTRY.pack(tag, rights, id_)
                                    for tag, id_, rights in entries)).hex()

    def node(self, node: Node, old: Node | None,
             other: Node | None = None) -> Node:
        """What had the id before the account existed is not the account's,
        unless the `other` side's version shows that it is."""
        if (not old or old.uid != node.uid
                or other and other.uid == self.uids.get(node.uid)):
            node = node._replace(uid=self.uids.get(node.uid, node.uid))
        if (not old or old.gid != node.gid
                or other and other.gid == self.gids.get(node.gid)):
            node = node._replace(gid=self.gids.get(node.gid, node.gid))
        return node._replace(xattrs=tuple(
            (key, self._acl(value))
            if key in ACLS and not (old and (key, value) in old.xattrs)
            else (key, value) for key, value in node.xattrs))
