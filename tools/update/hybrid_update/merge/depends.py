# SPDX-License-Identifier: GPL-2.0-or-later
"""Finds Debian packages that cannot work together."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import zip_longest

RELATION = re.compile(
    r"\s*([^\s:(]+)(?::\S+)?\s*(?:\(\s*([<=>]+)\s*(\S+?)\s*\))?")
SIGNS = {"<<": (-1,), "<=": (-1, 0), "=": (0,), ">=": (0, 1), ">>": (1,)}


def _weights(text: str) -> list[int]:
    """A tilde sorts first, then the end, then letters, then all else."""
    return [-1 if c == "~" else ord(c) + (0 if c.isalpha() else 256)
            for c in text] + [0]


def _parts(version: str) -> tuple[str, str, str]:
    epoch, rest = version.split(":", 1) if ":" in version else ("", version)
    upstream, revision = rest.rsplit("-", 1) if "-" in rest else (rest, "")
    return epoch, upstream, revision


def compare_versions(first: str, second: str) -> int:
    for parts in zip(_parts(first), _parts(second)):
        # Numbers may be too long for int()
        runs = (re.findall(r"([^0-9]*)0*([0-9]*)", part) for part in parts)
        for pair in zip_longest(*runs, fillvalue=("", "")):
            a, b = ((_weights(text), len(digits), digits)
                    for text, digits in pair)
            if a != b:
                return -1 if a < b else 1
    return 0


def broken_relations(stanzas: Iterable[dict[str, str]]) -> set[str]:
    """Architectures are ignored: what is reported is surely broken."""
    installed = [stanza for stanza in stanzas
                 if not stanza.get("Status", "").endswith(
                     ("not-installed", "config-files"))]
    offers = defaultdict(list)
    for stanza in installed:
        name = stanza["Package"].strip()
        offers[name].append((name, stanza.get("Version", "").strip()))
        for text in stanza.get("Provides", "").split(","):
            if match := RELATION.match(text):
                offers[match[1]].append((name, match[3]))

    def providers(relation: str) -> set[str]:
        match = RELATION.match(relation)
        if not match:
            return set()
        wanted, sign, bound = match.groups()
        return {name for name, version in offers.get(wanted, ())
                if sign not in SIGNS
                or version and compare_versions(version, bound) in SIGNS[sign]}

    broken = set()
    for stanza in installed:
        name = stanza["Package"].strip()
        for field in ("Pre-Depends", "Depends", "Conflicts", "Breaks"):
            for text in map(str.strip, stanza.get(field, "").split(",")):
                found = set().union(*map(providers, text.split("|")))
                if field in ("Conflicts", "Breaks"):
                    broken |= {f"package {name} cannot go with {each}"
                               for each in found - {name}}
                elif text and not found:
                    broken.add(f"package {name} would lack {text}")
    return broken
