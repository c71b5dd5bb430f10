# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of hard links."""

from collections import defaultdict
from itertools import combinations

from .pairing import SIDES, Versions
from .plan import Plan, Step
from .tree import Side, meaning

Inodes = tuple[int | None, ...]


def _linked(first: Inodes, second: Inodes) -> bool:
    old, guest, base = (a is not None and a == b
                        for a, b in zip(first, second))
    return base if guest == old else guest


def group_links(plan: Plan, versions: dict[str, Versions]) -> None:
    """Fills in `plan.files`."""
    # Names with the same inodes on all sides share one fate
    alike: dict[Inodes, list[str]] = defaultdict(list)
    for path in sorted(plan.entries):
        entry = plan.entries[path]
        nodes = versions[path].nodes if path in versions else {}
        if entry and not entry.node.is_dir and any(
                nodes[side].links > 1 for side in SIDES if side in nodes):
            alike[tuple(nodes[side].inode if side in nodes else None
                        for side in Side)].append(path)
        elif entry:
            plan.files.append([path])

    sharing = defaultdict(list)
    for inodes in alike:
        for side, inode in zip(Side, inodes):
            if side is not Side.OLD and inode is not None:
                sharing[side, inode].append(inodes)
    group = {inodes: [inodes] for inodes in alike}
    for candidates in sharing.values():
        for first, second in combinations(candidates, 2):
            if group[first] is not group[second] and _linked(first, second):
                joined = group[first] + group[second]
                group.update(dict.fromkeys(joined, joined))

    for members in {id(each): each for each in group.values()}.values():
        files = defaultdict(list)
        for path in sorted(p for inodes in members for p in alike[inodes]):
            entry = plan.entries[path]
            files[meaning(entry and entry.node)].append(path)
        main, *others = files.values()
        plan.files += files.values()
        plan.steps += [Step("note", names[0], "no longer a hard link to "
                            f"{main[0]}, because only one of them changed")
                       for names in others]
