# SPDX-License-Identifier: GPL-2.0-or-later
"""SELinux labels for the files that the merge makes."""

import re
import stat
from contextlib import suppress

from .jobs import Job
from .records import rows
from .system import System
from .tree import Side, decode, encode, parent

LABEL = "security.selinux"
KINDS = {stat.S_IFREG: "--", stat.S_IFDIR: "-d", stat.S_IFLNK: "-l"}
SPECIAL = re.compile(r"[.^$?*+|\[({\\]")


class _Contexts:
    """The new base's; a guest's patterns could take for ever to match."""

    def __init__(self, system: System) -> None:
        config, = system.read([(Side.BASE, "/etc/selinux/config")])
        policy = re.search(r"(?m)^SELINUXTYPE=\"?([\w-]+)", decode(config))
        path = (f"/etc/selinux/{policy[1] if policy else 'targeted'}"
                "/contexts/files/file_contexts")
        shipped, local, self._aliases = (
            [words for line in rows(text) if len(words := decode(line).split())
             > 1 and words[0].startswith("/")] for text in system.read(
                 [(Side.BASE, path + end)
                  for end in ("", ".local", ".subs_dist")]))
        # The last match decides, and a plain path goes before any pattern
        self._lines = sorted(
            reversed(shipped + local), key=lambda words: bool(
                SPECIAL.search(re.sub(r"\\.", "", words[0]))))

    def of(self, path: str, kind: int) -> str | None:
        for alias, real, *_ in self._aliases:
            if f"{path}/".startswith(f"{alias}/"):
                path = real + path[len(alias):]
                break
        for pattern, *kinds, context in self._lines:
            with suppress(re.error):
                if (kinds in ([], [KINDS.get(kind)]) and path.startswith(
                        SPECIAL.split(pattern)[0][:-1])
                        and re.fullmatch(pattern, path, re.S)):
                    return None if context == "<<none>>" else context
        return None


def label_new_files(system: System) -> None:
    """By the policy, or else like the folder that they are in."""
    for part in system.parts:
        entries = part.merge.plan.entries
        for path in sorted(path for path, entry in entries.items()
                           if path and entry and not entry.node.inode):
            entry, folder = entries[path], part.merge.result(parent(path))
            label = folder and dict(folder.xattrs).get(LABEL)
            if not entry or not label:
                continue
            outer = part.policy.rules.mounts.outer(path)
            if context := outer and system.once(_Contexts).of(
                    outer, entry.node.kind):
                label = encode(context + "\0").hex()
            entries[path] = entry._replace(node=entry.node._replace(
                xattrs=((LABEL, label),)))


def relabelling(system: System) -> list[Job]:
    """The base's new files know nothing of the guest's own contexts."""
    local = system.changed(
        Side.GUEST, "/etc/selinux/*/contexts/files/file_contexts.local")
    paths = tuple(path for path in system.changed(Side.BASE, "/**")
                  if system.result(path)) if local else ()
    return [Job("first", 9999, "printf '%s\\0' \"$@\" | restorecon -i -0 -f -",
                paths, "the labels of the base's new files")] if paths else []
