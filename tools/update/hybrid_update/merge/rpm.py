# SPDX-License-Identifier: GPL-2.0-or-later
"""RPM's packages, as the merge by package needs to know them.

Only rpm itself reads and writes rpmdb.sqlite.  What is parsed here is the
stream of headers that `rpmdb --exportdb` gives.
"""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, partial
from typing import Protocol, cast

from . import dnf
from .depends import Relation, Relations
from .packages import (Contents, Database, Package, PackageMerge, Stamp,
                       is_needed)
from .pairing import SIDES
from .records import Malformed
from .rich import names_in, parse_rich
from .system import System
from .tree import Side, decode
from .versions import compare_rpm

FOLDERS = ("/usr/lib/sysimage/rpm", "/var/lib/rpm")
DATABASE = "rpmdb.sqlite"
FILES = (DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm")

MAGIC = bytes.fromhex("8eade80100000000")
INTRO, INDEX_ENTRY = struct.Struct(">8sII"), struct.Struct(">IIII")
INT32, STRINGS = 4, (6, 8, 9)
NAME, VERSION, RELEASE, EPOCH, INSTALL_TIME, ARCH = (
    1000, 1001, 1002, 1003, 1008, 1022)
FILE_TIMES, FILE_DIGESTS, FILE_FLAGS, DIGEST_ALGORITHM = 1034, 1035, 1037, 5011
DIR_INDEXES, BASE_NAMES, DIR_NAMES = 1116, 1117, 1118
# The tags of names, flags and versions
PROVIDES, REQUIRES = (1047, 1112, 1113), (1049, 1048, 1050)
CONFLICTS, OBSOLETES = (1054, 1053, 1055), (1090, 1114, 1115)
KEYS = "gpg-pubkey"
CONFIG, GHOST = 0x1, 0x40
# Ghosts of a kernel that are mere copies of its files
KERNEL_COPY = re.compile(r"/boot/(?!initramfs)[^/]+")
SIGNS = {2: -1, 8: 0, 4: 1}
ALGORITHMS = {1: "md5", 2: "sha1", 8: "sha256", 9: "sha384", 10: "sha512"}

Files = dict[str, str]          # a database's, by name: where to open each


class Tools(Protocol):
    def export(self, files: Files, is_base: bool) -> bytes:
        """The headers; raises Malformed unless all of them can be read."""

    def edit(self, files: Files, erase: list[str], add: bytes,
             count: int) -> dict[str, bytes]:
        """The files of the changed database, which has `count` packages."""


@dataclass(frozen=True)
class Header:
    blob: bytes

    @cached_property
    def _index(self) -> dict[int, tuple[int, int, int]]:
        start = INTRO.size + INDEX_ENTRY.size * INTRO.unpack_from(self.blob)[1]
        return {tag: (kind, start + offset, count)
                for tag, kind, offset, count
                in INDEX_ENTRY.iter_unpack(self.blob[INTRO.size:start])}

    def numbers(self, tag: int) -> tuple[int, ...]:
        kind, start, count = self._index.get(tag, (0, 0, 0))
        return struct.unpack_from(f">{count if kind == INT32 else 0}I",
                                  self.blob, start)

    def strings(self, tag: int) -> list[str]:
        kind, start, count = self._index.get(tag, (0, 0, 0))
        return list(map(decode, self.blob[start:].split(b"\0", count)[:count])
                    ) if kind in STRINGS else []

    def text(self, tag: int) -> str:
        return "".join(self.strings(tag))

    def relations(self, tags: tuple[int, int, int]) -> list[Relation]:
        return [Relation(name, tuple(sign for bit, sign in SIGNS.items()
                                     if flags & bit), version)
                for name, flags, version in zip(
                    self.strings(tags[0]), self.numbers(tags[1]),
                    self.strings(tags[2]))]

    @cached_property
    def version(self) -> str:
        return ("".join(f"{epoch}:" for epoch in self.numbers(EPOCH))
                + f"{self.text(VERSION)}-{self.text(RELEASE)}")

    @cached_property
    def names(self) -> tuple[str, str, str]:
        """Ever more exact; the last is what `rpm -e` takes."""
        name = self.text(NAME)
        arch = "".join(f".{each}" for each in self.strings(ARCH))
        return name, name + arch, f"{name}-{self.version}{arch}"

    @property
    def files(self) -> list[str]:
        folders = self.strings(DIR_NAMES)
        return [folders[index] + name for index, name in zip(
            self.numbers(DIR_INDEXES), self.strings(BASE_NAMES))]

    @property
    def stays_beside_others(self) -> bool:
        """Kernels and keys are installed, and never upgraded."""
        return self.names[0] in (KEYS, "kernel") or any(
            name.startswith("installonlypkg(")
            for name in self.strings(PROVIDES[0]))


def parse_headers(data: bytes) -> Iterator[Header]:
    offset = 0
    while offset < len(data):
        magic, entries, size = INTRO.unpack_from(
            data[offset:offset + INTRO.size].ljust(INTRO.size))
        end = offset + INTRO.size + entries * INDEX_ENTRY.size + size
        if magic != MAGIC or end > len(data):
            raise Malformed("a header is damaged")
        yield Header(data[offset:end])
        offset = end


def _databases(headers: dict[Side, list[Header]],
               holds: dict[Side, list[str]]) -> dict[Side, Database]:
    """A package goes by the shortest name that no side has twice."""
    shared = {name for each in headers.values() for level in (0, 1)
              for name, count in Counter(
                  header.names[level] for header in each).items() if count > 1}

    def key(header: Header) -> str:
        return next((name for name in header.names if name not in shared
                     and not header.stays_beside_others), header.names[-1])

    return {side: {key(header): Package(
        header.names[0], header.version, header,
        held=any(fnmatchcase(header.names[0], glob) for glob in holds[side]),
        is_kernel=header.stays_beside_others and header.names[0] != KEYS)
        for header in each} for side, each in headers.items()}


def _relations(needed_files: set[str], package: Package) -> Relations:
    header = cast(Header, package.record)
    return Relations(
        package.name,
        [*((each.name, each.version or None)
           for each in header.relations(PROVIDES)),
         *((path, None) for path in needed_files.intersection(header.files))],
        [(f"{each.name} {each.version}".strip(), [each])
         for each in header.relations(REQUIRES)
         if not each.name.startswith(("rpmlib(", "("))],
        header.relations(CONFLICTS),
        [(text, term, tags is REQUIRES) for tags in (REQUIRES, CONFLICTS)
         for text in header.strings(tags[0])
         if text.startswith("(") and (term := parse_rich(text))],
        header.relations(OBSOLETES), package.version)


def _contents(databases: dict[Side, Database],
              wanted: list[tuple[Side, str]]) -> list[Contents]:
    found = []
    for side, key in wanted:
        header = cast(Header, databases[side][key].record)
        algorithm = ALGORITHMS.get(
            sum(header.numbers(DIGEST_ALGORITHM)) or 1, "")
        files = [(path, flags, digest, mtime) for path, flags, digest, mtime
                 in zip(header.files, header.numbers(FILE_FLAGS),
                        header.strings(FILE_DIGESTS),
                        header.numbers(FILE_TIMES))
                 if not flags & GHOST or KERNEL_COPY.fullmatch(path)
                 and header.stays_beside_others]
        found.append(Contents(
            [path for path, *_ in files if path != "/"],
            {path: Stamp(algorithm, digest) for path, flags, digest, _ in files
             if flags & CONFIG and digest},
            (sum(header.numbers(INSTALL_TIME)) + 1) * 10**9,
            stamps={path: Stamp(algorithm, digest, mtime * 10**9)
                    for path, _, digest, mtime in files
                    if digest and side is Side.GUEST}))
    return found


def merge_database(system: System, tools: Tools) -> None:
    for folder in FOLDERS:
        path = f"{folder}/{DATABASE}"
        if (all((node := system.node(side, path)) and node.is_file
                for side in Side) and system.rule(path).action == "rpm"
                and is_needed(system, f"{path}*", *dnf.FILES)):
            try:
                _merge(system, tools, folder)
            except Malformed as error:
                system.tell("note", path,
                            f"cannot be merged by package: {error}")


def _files(system: System, side: Side, folder: str) -> Files:
    part, inner = system.find(folder)
    # The index in shared memory is made again
    return {name: part.locate((side, f"{inner}/{name}")) for name in FILES[:2]
            if (node := part.node(side, f"{inner}/{name}")) and node.is_file}


def _merge(system: System, tools: Tools, folder: str) -> None:
    databases = _databases(
        {side: list(parse_headers(tools.export(_files(system, side, folder),
                                               side is not Side.GUEST)))
         for side in Side}, dnf.holds(system))
    headers = {side: {key: cast(Header, package.record)
                      for key, package in each.items()}
               for side, each in databases.items()}
    needed_files = {name for each in headers.values() for header in
                    each.values() for text in header.strings(REQUIRES[0])
                    for name in names_in(text) if name.startswith("/")}
    origins = PackageMerge(
        system, f"{folder}/{DATABASE}", databases, compare_rpm,
        partial(_relations, needed_files), partial(_contents, databases),
        "dnf distro-sync").run()

    mine, theirs = headers[Side.GUEST], headers[Side.BASE]
    merged = {key: header for side in SIDES
              for key, header in headers[side].items()
              if origins.get(key, Side.BASE) is side}
    whole = (Side.BASE if merged == theirs else
             Side.GUEST if merged == mine else None)
    made = {} if whole else tools.edit(
        _files(system, Side.BASE, folder),
        [header.names[-1] for key, header in theirs.items()
         if merged.get(key) != header],
        b"".join(header.blob for key, header in merged.items()
                 if theirs.get(key) != header), len(merged))
    for path in {each for side in Side
                 for each in system.children(side, folder)}:
        if (name := path.removeprefix(f"{folder}/")) in FILES:
            system.take(path, whole or Side.BASE, "rpm")
            if not whole and system.result(path):
                system.write(path, made.get(name, b""), "rpm")
