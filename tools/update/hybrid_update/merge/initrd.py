# SPDX-License-Identifier: GPL-2.0-or-later
"""An initrd for the base's kernel that is sure to reach the guest's root.

The guest's hooks cannot be run here.  But what they made is in the guest's own
initrd, which therefore only needs the new kernel's modules.
"""

import re
import stat
from contextlib import suppress

from . import cpio
from .boot import kernels
from .records import Malformed, rows
from .system import System
from .tree import Side, ancestors, decode, leaf

MODULES = re.compile(r"((?:usr/)?lib/modules)/[^/]+(.*)", re.S)
MAX_SIZE = 256 << 20


def _module_name(path: str) -> str:
    name, found, _ = leaf(path).partition(".ko")
    return name.replace("-", "_") if found else ""


def _modules(initrd: cpio.Initrd) -> dict[str, cpio.Member]:
    """By their paths within their kernel's folder."""
    return {found[2]: each for each in initrd.members
            if (found := MODULES.fullmatch(each.name))}


def _installed(system: System, version: str, names: set[str], top: str,
               at_hand: dict[str, cpio.Member]) -> list[cpio.Member]:
    """Those modules, with what they need and the indexes of all."""
    folder = system.real_folder(Side.BASE, f"/lib/modules/{version}")
    if not system.node(Side.BASE, folder):
        folder = f"/usr/lib/modules/{version}"
    index, = system.read([(Side.BASE, f"{folder}/modules.dep")])
    lines = (decode(line).replace(":", " ").split() for line in rows(index))
    paths = sorted({f"/{path}" for words in lines
                    if words and _module_name(words[0]) in names
                    for path in words})
    if not paths:
        raise Malformed("the kernel has no index of modules")
    folders = sorted({each for path in paths for each in ancestors(path)})
    unread = [path for path in paths if path not in at_hand] + [
        f"/{leaf(path)}" for path in system.children(Side.BASE, folder)
        if leaf(path).startswith("modules.")]
    return [*(cpio.member(top + path, stat.S_IFDIR | 0o755)
              for path in folders),
            *(at_hand[path] for path in paths if path in at_hand),
            *(cpio.member(top + path, stat.S_IFREG | 0o644, data)
              for path, data in zip(unread, system.read(
                  [(Side.BASE, folder + path) for path in unread])))]


def _graft(system: System, version: str, guest: cpio.Initrd,
           base: cpio.Initrd) -> bytes:
    mine, theirs = _modules(guest), _modules(base)
    places = {found[1] for each in (*mine.values(), *theirs.values())
              if (found := MODULES.fullmatch(each.name))}
    if not mine or not theirs or len(places) > 1:
        raise Malformed("the two are not built alike")
    wanted, offered = (set(map(_module_name, each)) for each in (mine, theirs))
    modules = (list(theirs.values()) if wanted <= offered else _installed(
        system, version, wanted | offered, f"{places.pop()}/{version}",
        theirs))
    return cpio.pack(cpio.Initrd(
        [*(each for each in guest.members if not MODULES.fullmatch(each.name)),
         *modules, cpio.member(cpio.TRAILER)], base.compressor))


def graft_initrd(system: System, path: str) -> list[str]:
    """Where that cannot be done, the base's stands in."""
    version = next((each for each in kernels(system) if each in path), None)
    result, theirs = system.result(path), system.node(Side.BASE, path)
    # A base that was built on its own may need its own way to its root
    if not (version and result and theirs and result.content == theirs.content
            and system.find(path)[0].base.related):
        return []
    donors = [each for each in (path, *(
        path.replace(version, other) for other in kernels(system, Side.GUEST)))
        if (node := system.node(Side.GUEST, each)) and node.size < MAX_SIZE]
    if donors and system.changed(Side.GUEST, donors[0]):
        with suppress(Malformed):
            guest, base = map(cpio.parse, system.read(
                [(Side.GUEST, donors[0]), (Side.BASE, path)]))
            system.write(path, _graft(system, version, guest, base),
                         "the guest's, with the new kernel's modules")
            # It may hold the guest's keys
            system.copy_access(path, Side.GUEST, donors[0])
    return []
