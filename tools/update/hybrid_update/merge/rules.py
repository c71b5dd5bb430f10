# SPDX-License-Identifier: GPL-2.0-or-later
"""Rules that say what to do with a path that both sides changed."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import UpdateError
from . import accounts, arguments, dpkg
from .lines import Merged, merge_lines
from .mounts import Mounts
from .records import merge_certificates, merge_choice_and_list, merge_union
from .tree import Side, decode

MERGERS: dict[str, Callable[[bytes, bytes, bytes, Side], Merged]] = {
    "lines": merge_lines,
    "union": merge_union,
    "certificates": merge_certificates,
    "arguments": arguments.merge_arguments,
    "nsswitch": arguments.merge_nsswitch,
    "authselect": merge_choice_and_list,
    "grubenv": arguments.merge_environment,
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
ACTIONS = ("guest", "base", "newer", "drop", "conflict", "derived", "ldconfig",
           "rpm", *MERGERS)
# What may follow "derived", and the ways in which derived.py can make a file
CLAUSES = ("of", "from", "merge", "run", "run-first")
METHODS = ("grub-menu", "boot-entry", "kernel-link", "alternatives",
           "initrd", "pam", "guest", *MERGERS)
WILDCARDS = {"/**/": "/(?:.*/)?", "**": ".*", "*": "([^/]*)", "?": "[^/]"}


@dataclass
class Recipe:
    """How a derived file comes about.  $1 is what its first * stands for."""

    of: str = ""                # it goes when this path does
    inputs: list[str] = field(default_factory=list)
    merge: str = ""
    commands: list[tuple[str, str]] = field(default_factory=list)  # by stage


class Rule(NamedTuple):
    action: str
    glob: str
    recipe: Recipe | None = None

    @property
    def pattern(self) -> str:
        return translate(self.glob)


DEFAULT = Rule("lines", "/**")


def translate(glob: str) -> str:
    """Into a regular expression."""
    pieces = re.split(r"(/\*\*/|\*\*|\*|\?)", glob)
    return "".join(WILDCARDS.get(each) or re.escape(each) for each in pieces)


def literal_start(glob: str) -> str:
    return re.split(r"[*?]", glob)[0]


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    return decode(data.removeprefix(codecs.BOM_UTF8))


def _glob(word: str, text: str) -> str:
    if not text.startswith("/"):
        raise ValueError(f"expected a path that starts with / after {word!r}, "
                         "without quotes")
    return text + "**" if text.endswith("/") else text


def _add_clause(rules: list[Rule], clause: str, text: str) -> None:
    if not rules or not (recipe := rules[-1].recipe):
        raise ValueError(f"{clause!r} belongs after a line with 'derived'")
    if clause in ("of", "from"):
        text = _glob(clause, text)
        stars = min(re.compile(rule.pattern).groups for rule in rules
                    if rule.recipe is recipe)
        if any(int(digit) > stars for digit in re.findall(r"\$([1-9])", text)):
            raise ValueError("there are not that many * after 'derived'")
    if clause == "of":
        if recipe.of or literal_start(text) != text:
            raise ValueError("'of' takes one path, without wildcards")
        recipe.of = text
    elif clause == "from":
        recipe.inputs.append(text)
    elif clause == "merge":
        if text.lower() not in METHODS:
            raise ValueError(f"unknown method {text!r}; use one of "
                             + ", ".join(METHODS))
        recipe.merge = text.lower()
    elif not text:
        raise ValueError(f"expected a command after {clause!r}")
    else:
        recipe.commands.append(("then" if clause == "run" else "first", text))


def _add_rule(rules: list[Rule], action: str, text: str) -> None:
    if action.lower() not in ACTIONS:
        raise ValueError(f"unknown action {action!r}; use one of "
                         + ", ".join(ACTIONS))
    recipe = None
    if action.lower() == "derived":
        # Several such lines in a row share the clauses that follow
        shares = rules and rules[-1].recipe == Recipe()
        recipe = rules[-1].recipe if shares else Recipe()
    rules.append(Rule(action.lower(), _glob(action, text), recipe))


def parse_rules(data: bytes, name: str) -> list[Rule]:
    rules: list[Rule] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(data)), 1):
        line = re.sub(r"(^|\s)#(\s.*|$)|^\s*#.*", "", line).strip()
        if not line:
            continue
        word, text = (*line.split(None, 1), "")[:2]
        try:
            if word.lower() in CLAUSES:
                _add_clause(rules, word.lower(), text)
            else:
                _add_rule(rules, word, text)
        except ValueError as error:
            raise UpdateError(f"{name}:{number}: {error}") from None
    return rules


class Rules:
    """The rules as they apply to one file system."""

    def __init__(self, rules: list[Rule], mounts: Mounts = Mounts(),
                 fold_case: bool = False) -> None:
        flags = re.S | (re.I if fold_case else 0)
        self.all = rules
        self.mounts = mounts
        self.fold_case = fold_case
        self._rules = [(rule, re.compile(rule.pattern, flags))
                       for rule in reversed(rules)]

    def matching(self, path: str) -> Rule:
        """The last rule that matches decides."""
        outer = self.mounts.outer(path) or path
        return next((rule for rule, pattern in self._rules
                     if pattern.fullmatch(outer)), DEFAULT)

    def action(self, path: str) -> str:
        return self.matching(path).action
