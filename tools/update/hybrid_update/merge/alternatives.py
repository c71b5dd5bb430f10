# SPDX-License-Identifier: GPL-2.0-or-later
"""Points the links in /etc/alternatives at the merged choices."""

import re

from .dpkg import Alternatives
from .pairing import SIDES
from .system import System
from .tree import Side, leaf, parent

DATABASES = ("/var/lib/dpkg/alternatives/*", "/var/lib/alternatives/*")
WHY = "alternatives"


def _groups(system: System) -> dict[str, tuple[str, Alternatives]]:
    """By the name of a link, the groups that both sides changed."""
    groups: dict[str, tuple[str, Alternatives]] = {}
    for glob in DATABASES:
        for path in sorted({*system.changed(Side.GUEST, glob)}.intersection(
                system.changed(Side.BASE, glob))):
            group = Alternatives(system.result_text(path))
            if group.choices:
                followers = {name for text in system.read(
                    [(side, path) for side in SIDES])
                    for name in Alternatives(text).followers}
                groups |= dict.fromkeys([leaf(path), *followers],
                                        (leaf(path), group))
    return groups


def _choice(system: System, link: str, group: Alternatives) -> str:
    def priority(choice: str) -> int:
        found = re.search(r"-?\d{1,18}$", group.choices[choice].get("", ""))
        return int(found[0]) if found else 0

    present = [choice for choice in group.choices if system.result(
        system.real_path(Side.BASE, choice))] or list(group.choices)
    if group.head["mode"] == "manual":
        part, inner = system.find(link)
        for side in sorted(SIDES, key=lambda side: not any(
                text.startswith(b"manual") for text in system.read(
                    [(side, glob[:-1] + leaf(link)) for glob in DATABASES]))):
            node = part.node(side, inner)
            if node and node.content in present:
                return node.content
    return max(present, key=priority)


def choose_alternative(system: System, path: str) -> list[str]:
    name = leaf(path)
    if found := system.once(_groups).get(name):
        leader, group = found
        choice = _choice(system, f"{parent(path)}/{leader}", group)
        target = choice if name == leader else group.choices[choice].get(name)
        if target:
            system.link(path, target, WHY)
        elif system.result(path):
            system.remove(path, WHY)
        # The link that users go through is there only if it leads somewhere
        if public := (group.head["link"] if name == leader
                      else group.followers.get(name)):
            public = system.real_path(Side.BASE, public)
            node = system.result(public)
            if target and not node and system.result(parent(public)):
                system.link(public, path, WHY)
            elif not target and node and node.content == path:
                system.remove(public, WHY)
    return []
