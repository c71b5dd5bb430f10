# SPDX-License-Identifier: GPL-2.0-or-later
"""The quota limits of ext4 and XFS, as settings with names."""

import re

from ..agent import Agent
from ..merge.edits import Field

# In the order of the kernel's numbers
OPTIONS = {"user": "usrquota", "group": "grpquota", "project": "prjquota"}
KINDS = list(OPTIONS)
NO_LIMITS = "0 0 0 0"


def kinds(settings: dict[str, str]) -> list[str]:
    return [kind for kind in KINDS if f"{kind} quota" in settings]


def read(agent: Agent, device: str,
         settings: dict[str, str]) -> dict[str, str]:
    """The file system must be mounted for writing."""
    found = {}
    for kind, (grace, *limits) in zip(kinds(settings), agent.run(
            ("quotas", device, KINDS.index(kind))
            for kind in kinds(settings))):
        found[f"{kind} quota's grace"] = grace.decode()
        for line in limits:
            id_, _, values = line.decode().partition(" ")
            found[f"{kind} quota of {id_}"] = values
    return found


def commands(device: str, settings: dict[str, str],
             wishes: dict[str, str | None]) -> list[tuple[Field, ...]]:
    found: list[tuple[Field, ...]] = []
    for key, value in wishes.items():
        match = re.fullmatch(r"(\w+) quota(?:'s grace| of (\d+))", key)
        if not match or match[1] not in kinds(settings):
            continue
        where = device, KINDS.index(match[1])
        if match[2]:
            found.append(("set-quota", *where, match[2],
                          *(value or NO_LIMITS).split()))
        elif value:
            found.append(("set-grace", *where, *value.split()))
    return found
