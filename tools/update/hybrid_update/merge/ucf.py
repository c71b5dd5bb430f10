# SPDX-License-Identifier: GPL-2.0-or-later
"""Configuration files that packages install through ucf, unknown to dpkg."""

import re
from collections import defaultdict

from .packages import Stamp
from .pairing import SIDES
from .records import Chooser
from .system import System
from .tree import Side, decode, encode

REGISTRY, HASHES = "/var/lib/ucf/registry", "/var/lib/ucf/hashfile"
CACHE = "/var/lib/ucf/cache"


class Ucf:
    def __init__(self, system: System) -> None:
        self._system = system
        self._owners, self._hashes = ({
            side: {path: word for word, path in re.findall(
                r"(?m)^(\S+)[ \t]+(/.*)", decode(text))}
            for side, text in zip(Side, system.read(
                [(side, file) for side in Side]))}
            for file in (REGISTRY, HASHES))
        # By side and package
        self.shipped: dict[tuple[Side, str], dict[str, Stamp]] = defaultdict(
            dict)
        for side, hashes in self._hashes.items():
            for path, name in self._owners[side].items():
                if path in hashes:
                    self.shipped[side, name][path] = Stamp("md5", hashes[path])

    def follow(self, origins: dict[str, Side]) -> None:
        """What ucf knows of a file comes from the side that its package does.
        """
        system = self._system
        if system.rule(HASHES).action != "by-path":
            return
        hashes = {side: dict(each) for side, each in self._hashes.items()}
        owners = self._owners[Side.GUEST] | self._owners[Side.BASE]
        for path, name in owners.items():
            if (side := origins.get(name)) and len(
                    {hashes[each].get(path) for each in SIDES}) > 1:
                hashes[side.other].pop(path, None)
                if path in hashes[side]:
                    hashes[side.other][path] = hashes[side][path]
                copy = f"{CACHE}/{path.replace('/', ':')}"
                if any(system.changed(each, copy) for each in SIDES):
                    system.take(copy, side, f"package {name}")
        chooser = Chooser(Side.GUEST)
        old, guest, base = hashes.values()
        data = encode("".join(f"{digest}  {path}\n" for path, digest in
                              chooser.records("", old, guest, base).items()))
        if hashes != self._hashes and not chooser.clashes and (
                system.changed(Side.BASE, HASHES)):
            system.write(HASHES, data, "by-path")
