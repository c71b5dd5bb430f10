# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest's file systems as the one tree that the guest sees.

Each is merged by itself.  Packages and derived files span them, and amend
those merges through this view.
"""

import re
import stat
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os.path import normpath
from typing import Any, TypeVar, cast

from .attributes import merge_attributes
from .mounts import is_under
from .pairing import SIDES
from .plan import Entry, Reader, Source, Step
from .records import Chooser
from .rules import Rule, literal_start, translate
from .tree import (BaseChange, Changes, Node, Side, content, leaf, meaning,
                   parent)
from .trees import Policy, TreeMerge

MAX_LINK_DEPTH = 8

T = TypeVar("T")


@dataclass
class Part:
    """One file system."""

    base: BaseChange
    changes: Changes
    read: Reader
    policy: Policy
    # Where programs of ours can open a file
    locate: Callable[[Source], str]

    @cached_property
    def merge(self) -> TreeMerge:
        """Not before the policy is complete."""
        return TreeMerge(self.base, self.changes, self.read, self.policy)

    def node(self, side: Side, path: str) -> Node | None:
        if side is Side.GUEST and path in self.changes:
            return self.changes[path]
        tree = self.base.new if side is Side.BASE else self.base.old
        return tree.get(path)


@dataclass
class System:
    parts: list[Part]
    # What concerns no single file system's plan
    steps: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._mounts = sorted(
            ((point, folder, part) for part in self.parts
             for point, folder in part.policy.rules.mounts.folders.items()),
            key=lambda each: -len(each[0]))
        self._folders: dict[Source, str] = {}
        self._changed: dict[Side, list[str]] = {}
        self._memo: dict[object, Any] = {}

    def once(self, work: Callable[["System"], T]) -> T:
        if work not in self._memo:
            self._memo[work] = work(self)
        return cast(T, self._memo[work])

    @property
    def preferred(self) -> Side:
        return self.parts[0].policy.prefer or Side.GUEST

    def find(self, path: str) -> tuple[Part, str]:
        """There must be a root."""
        return next((part, folder + path[len(point):])
                    for point, folder, part in self._mounts
                    if is_under(path, point))

    @property
    def has_root(self) -> bool:
        return bool(self._mounts) and not self._mounts[-1][0]

    def node(self, side: Side, path: str) -> Node | None:
        part, inner = self.find(path)
        return part.node(side, inner)

    def rule(self, path: str) -> Rule:
        part, inner = self.find(path)
        return part.policy.rules.matching(inner)

    def children(self, side: Side, folder: str) -> list[str]:
        part, inner = self.find(folder)
        if side is Side.GUEST:
            paths = [each for each in {*part.base.old.children(inner), *(
                path for path in part.changes if path and parent(path) == inner
            )} if part.node(side, each)]
        else:
            paths = (part.base.new if side is Side.BASE
                     else part.base.old).children(inner)
        return sorted(f"{folder}/{leaf(path)}" for path in paths)

    def real_folder(self, side: Side, path: str, depth: int = 0) -> str:
        if path and (side, path) not in self._folders:
            folder = self.real_folder(side, parent(path), depth)
            real = f"{folder}/{leaf(path)}"
            node = self.node(side, real)
            if node and node.kind == stat.S_IFLNK and depth < MAX_LINK_DEPTH:
                start = "" if node.content[:1] == "/" else parent(real) + "/"
                real = self.real_folder(
                    side, normpath(start + node.content).rstrip("/"),
                    depth + 1)
            self._folders[side, path] = real
        return path and self._folders[side, path]

    def real_path(self, side: Side, path: str) -> str:
        """Follows links to folders, as from /lib to /usr/lib."""
        return f"{self.real_folder(side, parent(path))}/{leaf(path)}"

    def changed(self, side: Side, glob: str) -> list[str]:
        """The paths that match, and whose meaning that side changed."""
        if side not in self._changed:
            self._changed[side] = sorted(
                outer for part in self.parts for path, node in (
                    part.changes if side is Side.GUEST else part.base.changes
                ).items() if meaning(node) != meaning(part.base.old.get(path))
                and (outer := part.policy.rules.mounts.outer(path))
                and self.find(outer)[0] is part)
        paths, start = self._changed[side], literal_start(glob)
        near = paths[bisect_left(paths, start):
                     bisect_left(paths, start + "\U0010ffff")]
        return near and list(filter(
            re.compile(translate(glob), re.S).fullmatch, near))

    def stale_sides(self, inputs: tuple[str, ...]) -> set[Side]:
        """Those that do not have the matching files as the result does."""
        paths = {path for glob in inputs for side in SIDES
                 for path in self.changed(side, glob)}
        return {side for side in SIDES if any(
            content(self.node(side, path)) != content(self.result(path))
            for path in paths)}

    def read(self, sources: list[Source]) -> list[bytes]:
        """What is not a regular file is empty."""
        places = [(side, *self.find(path)) for side, path in sources]
        found = {}
        for part in self.parts:
            wanted = list({(side, path) for side, its, path in places
                           if its is part and (node := part.node(side, path))
                           and node.is_file})
            texts = dict(zip(wanted, part.read(wanted))) | part.policy.rewrites
            found[id(part)] = texts
        return [found[id(part)].get((side, path), b"")
                for side, part, path in places]

    def result(self, path: str) -> Node | None:
        part, inner = self.find(path)
        return part.merge.result(inner)

    def result_text(self, path: str) -> bytes:
        part, inner = self.find(path)
        return part.merge.result_text(inner)

    def tell(self, action: str, path: str, detail: str) -> None:
        self.steps.append(Step(action, path, detail))

    def take(self, path: str, side: Side, why: str,
             source: str | None = None) -> None:
        """The result is that side's file, or lack of one."""
        part, inner = self.find(path)
        its_part, its_inner = self.find(source or path)
        if its_part is part:
            part.merge.amend(inner, part.merge.version(side, its_inner), why)

    def take_contents(self, path: str, side: Side, why: str) -> None:
        """Like `take`, but owner, mode and attributes are both sides'."""
        part, inner = self.find(path)
        entry = part.merge.version(side, inner)
        old, guest, base = (found.node if (found := part.merge.version(
            each, inner)) and found.node.is_file else None for each in Side)
        if entry and guest and base:
            entry = entry._replace(node=merge_attributes(
                Chooser(Side.GUEST), old, guest, base, entry.node))
        part.merge.amend(inner, entry, why)

    def keep(self, path: str, loser: Side, why: str) -> None:
        part, inner = self.find(path)
        part.merge.keep(inner, loser, why)

    def copy_access(self, path: str, side: Side, model: str) -> None:
        """Gives the result the owner and mode of a file on that side."""
        part, inner = self.find(path)
        entry, node = part.merge.entry(inner), self.node(side, model)
        if entry and node:
            part.merge.plan.entries[inner] = entry._replace(
                node=entry.node._replace(mode=node.mode, uid=node.uid,
                                         gid=node.gid))

    def remove(self, path: str, why: str) -> None:
        part, inner = self.find(path)
        part.merge.amend(inner, None, why)

    def write(self, path: str, data: bytes, why: str, mode: int = 0o644
              ) -> None:
        part, _ = self.find(path)
        self._make(path, part.merge.plan.with_text(
            self._model(path, stat.S_IFREG, mode), data), why)

    def link(self, path: str, target: str, why: str) -> None:
        node = self.result(path)
        if not (node and (node.kind, node.content) == (stat.S_IFLNK, target)):
            self._make(path, self._model(path, stat.S_IFLNK, 0o777)._replace(
                content=target), why)

    def _model(self, path: str, kind: int, mode: int) -> Node:
        """What replaces a file keeps its attributes."""
        now = time.time_ns()
        node = self.result(path)
        return (node if node and node.kind == kind else Node(kind, mode=mode)
                )._replace(mtime=now, atime=now)

    def _make(self, path: str, node: Node, why: str) -> None:
        if not self.result(parent(path)):
            self._make(parent(path),
                       self._model(parent(path), stat.S_IFDIR, 0o755), why)
        part, inner = self.find(path)
        part.merge.amend(inner, Entry(node), why)
