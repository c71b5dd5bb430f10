# SPDX-License-Identifier: GPL-2.0-or-later
"""What a merge decides: the files of the result, and an account for users."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .tree import Node, Side

Source = tuple[Side, str]
# Fetches many files at once, in the order asked for
Reader = Callable[[list[Source]], list[bytes]]


class Entry(NamedTuple):
    node: Node
    source: Source | None = None    # where the contents can be copied from


class Step(NamedTuple):
    """One line of the account."""

    action: str
    path: str
    detail: str = ""
    kept: str = ""              # where the losing version is


@dataclass
class Plan:
    # The paths at which the result may differ from the new base
    entries: dict[str, Entry | None] = field(default_factory=dict)
    # Those that exist, with the names of one file together
    files: list[list[str]] = field(default_factory=list)
    # Where the new base has each of them, if at another path
    origins: dict[str, str] = field(default_factory=dict)
    # Contents that neither side has, by digest
    texts: dict[str, bytes] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    run_ldconfig: bool = False

    def with_text(self, node: Node, data: bytes) -> Node:
        digest = "t:" + hashlib.sha256(data).hexdigest()
        self.texts[digest] = data
        return node._replace(content=digest, size=len(data))
