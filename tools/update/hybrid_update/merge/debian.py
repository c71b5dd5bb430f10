# SPDX-License-Identifier: GPL-2.0-or-later
"""Debian's packages, as the merge by package needs to know them."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import cast

from .depends import Relation, Relations
from .dpkg import Stanza, by_field, format_stanzas
from .packages import (Contents, Diversion, Package, PackageMerge, Stamp,
                       is_needed)
from .pairing import SIDES
from .records import Chooser, Malformed, interleave, rows
from .system import System
from .tree import Side, decode, leaf
from .ucf import Ucf
from .versions import compare_debian

STATUS, INFO = "/var/lib/dpkg/status", "/var/lib/dpkg/info"
DIVERSIONS, JOURNAL = "/var/lib/dpkg/diversions", "/var/lib/dpkg/updates"
OVERRIDES = "/var/lib/dpkg/statoverride"
RELATION = re.compile(
    r"\s*([^\s:(]+)(?::\S+)?\s*(?:\(\s*([<=>]+)\s*(\S+?)\s*\))?")
SIGNS = {"<<": (-1,), "<=": (-1, 0), "=": (0,), ">=": (0, 1), ">>": (1,)}


def _status(stanza: Stanza) -> list[str]:
    """What is wanted, a flag, and the state."""
    return stanza.get("Status", "").split() or ["unknown"]


def _package(stanza: Stanza) -> Package:
    want, *_, state = 2 * _status(stanza)
    name = stanza["Package"].strip()
    return Package(name, stanza.get("Version", "").strip(), stanza,
                   state not in ("not-installed", "config-files"),
                   want == "hold", name.startswith("linux-"))


def _listed(stanza: Stanza, *fields: str) -> list[tuple[str, list[Relation]]]:
    found = [(text.strip(), [
        Relation(match[1], SIGNS.get(match[2], ()), match[3] or "")
        for match in map(RELATION.match, text.split("|")) if match])
        for field in fields for text in stanza.get(field, "").split(",")]
    return [each for each in found if each[1]]


def _flat(stanza: Stanza, *fields: str) -> list[Relation]:
    return [each for _, some in _listed(stanza, *fields) for each in some]


def _relations(package: Package) -> Relations:
    stanza = cast(Stanza, package.record)
    return Relations(
        package.name,
        [(package.name, package.version),
         *((each.name, each.version) for each in _flat(stanza, "Provides"))],
        _listed(stanza, "Pre-Depends", "Depends"),
        _flat(stanza, "Conflicts", "Breaks"))


def _stamps(system: System, keys: list[str]) -> dict[str, dict[str, Stamp]]:
    """The guest's.  Most files have the time of the build, as md5sums has."""
    sources = [(Side.GUEST, f"{INFO}/{key}.md5sums") for key in keys]
    return {key: {f"/{path}": Stamp("md5", digest, node.mtime)
                  for digest, path in re.findall(
                      r"(?m)^([0-9a-f]{32})  (?:\.?/)?(.*)", decode(text))}
            for key, source, text in zip(keys, sources, system.read(sources))
            if (node := system.node(*source))}


def _contents(system: System, stanzas: dict[Side, dict[str, Stanza]], ucf: Ucf,
              wanted: list[tuple[Side, str]]) -> list[Contents]:
    info = defaultdict(list)
    for side in Side:
        for path in system.children(side, INFO):
            info[side, leaf(path).rpartition(".")[0]].append(path)
    lists = [(side, f"{INFO}/{key}.list") for side, key in wanted]
    stamps = _stamps(system, [key for side, key in wanted
                              if side is Side.GUEST])
    found = []
    for (side, key), text in zip(wanted, system.read(lists)):
        stanza = stanzas[side][key]
        more = ucf.shipped[side, stanza["Package"].strip()]
        found.append(Contents(
            [path for path in map(decode, rows(text))
             if path.startswith("/") and path != "/."]
            + info[side, key] + list(more),
            {path: Stamp("md5", digest) for path, digest in re.findall(
                r"(?m)^ (/.*) ([0-9a-f]{32})", stanza.get("Conffiles", ""))}
            | more,
            max((node.mtime for path in info[side, key]
                 if (node := system.node(side, path))), default=0),
            frozenset(each.name for each in _flat(stanza, "Replaces")),
            stamps.get(key, {}) if side is Side.GUEST else {}))
    return found


def _diversions(data: bytes) -> dict[str, Diversion]:
    lines = list(map(decode, rows(data)))
    return {path: Diversion(target, exempt) for path, target, exempt
            in zip(lines[::3], lines[1::3], lines[2::3])}


def _record(key: str, origin: Side,
            stanzas: dict[Side, dict[str, Stanza]]) -> Stanza | None:
    """A hold is a choice of its own, whichever version is taken."""
    stanza = stanzas[origin].get(key)
    wants = [_status(stanzas[side].get(key, {}))[0] for side in Side]
    if stanza and {*wants[1:]} == {"install", "hold"}:
        want = Chooser(Side.GUEST).pick("", *wants)
        return stanza | {"Status": " ".join(["", want, *_status(stanza)[1:]])}
    return stanza


def merge_database(system: System) -> None:
    if not (system.rule(STATUS).action == "dpkg-status"
            and all((node := system.node(side, STATUS)) and node.is_text
                    for side in Side)
            and is_needed(system, STATUS, DIVERSIONS)):
        return
    # The merge as a file has already said if it cannot be read
    with suppress(Malformed):
        _merge(system)
    for side in SIDES:
        if any(leaf(each).isdigit()
               for each in system.children(side, JOURNAL)):
            system.tell("conflict", JOURNAL, "dpkg was interrupted in the "
                        f"{side.value}; run `dpkg --configure -a` there")


def _merge(system: System) -> None:
    texts = system.read([(side, path) for path in (STATUS, DIVERSIONS)
                         for side in Side] + [(Side.GUEST, OVERRIDES)])
    stanzas = {side: by_field("Package", text)
               for side, text in zip(Side, texts)}
    diversions: dict[Side | None, dict[str, Diversion]] = dict(
        zip(Side, map(_diversions, texts[3:])))
    diversions[None] = Chooser(Side.GUEST).records(
        "", diversions[Side.OLD], diversions[Side.GUEST],
        diversions[Side.BASE])
    ucf = Ucf(system)
    origins = PackageMerge(
        system, STATUS,
        {side: {key: _package(stanza) for key, stanza in each.items()}
         for side, each in stanzas.items()},
        compare_debian, _relations, partial(_contents, system, stanzas, ucf),
        "apt-get -f install", diversions,
        frozenset(re.findall("/.*", decode(texts[-1])))).run()
    ucf.follow({key.partition(":")[0]: side for key, side in origins.items()})
    if all(system.changed(side, STATUS) for side in SIDES):
        records = (_record(key, origins.get(key, Side.BASE), stanzas)
                   for key in interleave(*(list(stanzas[s]) for s in SIDES)))
        system.write(STATUS, format_stanzas(filter(None, records)),
                     "dpkg-status")
