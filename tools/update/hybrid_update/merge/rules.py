# SPDX-License-Identifier: GPL-2.0-or-later
"""Rules that say what to do with a path that both sides changed."""

import codecs
import re
from collections.abc import Callable
from typing import NamedTuple

from ..errors import UpdateError
from . import accounts, dpkg
from .lines import Merged, merge_lines
from .records import merge_union
from .tree import Side, decode

MERGERS: dict[str, Callable[[bytes, bytes, bytes, Side], Merged]] = {
    "lines": merge_lines,
    "union": merge_union,
    "passwd": accounts.merge_passwd,
    "shadow": accounts.merge_shadow,
    "group": accounts.merge_group,
    "gshadow": accounts.merge_gshadow,
    "subid": accounts.merge_subid,
    "dpkg-status": dpkg.merge_status,
    "dpkg-diversions": dpkg.merge_diversions,
    "dpkg-alternatives": dpkg.merge_alternatives,
    "apt-states": dpkg.merge_apt_states,
    "debconf": dpkg.merge_debconf,
    "by-path": dpkg.merge_by_path,
}
ACTIONS = ("guest", "base", "newer", "drop", "conflict", "ldconfig", *MERGERS)
WILDCARDS = {"/**/": "/(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


class Rule(NamedTuple):
    action: str
    pattern: str                # a regular expression


def _translate(glob: str) -> str:
    pieces = re.split(r"(/\*\*/|\*\*|\*|\?)", glob)
    return "".join(WILDCARDS.get(each) or re.escape(each) for each in pieces)


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    return decode(data.removeprefix(codecs.BOM_UTF8))


def parse_rules(data: bytes, name: str) -> list[Rule]:
    rules = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(data)), 1):
        line = re.sub(r"(^|\s)#(\s.*|$)|^\s*#.*", "", line).strip()
        if not line:
            continue
        action, glob = (*line.split(None, 1), "")[:2]
        if action.lower() not in ACTIONS:
            raise UpdateError(f"{name}:{number}: unknown action {action!r}; "
                              f"use one of {', '.join(ACTIONS)}")
        if not glob.startswith("/"):
            raise UpdateError(f"{name}:{number}: expected a path that starts "
                              f"with / after {action!r}, without quotes")
        glob += "**" if glob.endswith("/") else ""
        rules.append(Rule(action.lower(), _translate(glob)))
    return rules


class Rules:
    """The rules as they apply to one mounted file system."""

    def __init__(self, rules: list[Rule], mount: str = "",
                 fold_case: bool = False) -> None:
        flags = re.S | (re.I if fold_case else 0)
        self.mount = mount
        self.fold_case = fold_case
        self._rules = [(rule.action, re.compile(rule.pattern, flags))
                       for rule in reversed(rules)]

    def action(self, path: str) -> str:
        """The last rule that matches decides."""
        return next((action for action, pattern in self._rules
                     if pattern.fullmatch(self.mount + path)), "lines")
