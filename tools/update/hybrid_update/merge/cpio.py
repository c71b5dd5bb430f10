# SPDX-License-Identifier: GPL-2.0-or-later
"""Initrds as the kernel reads them: cpio archives in a row, some compressed.
"""

import re
import subprocess
import tempfile
from contextlib import suppress
from typing import NamedTuple

from .records import Malformed
from .tree import decode, encode

HEADER = re.compile(rb"07070[12]([0-9A-Fa-f]{104})")
PADDING = re.compile(rb"\0*")
TRAILER = "TRAILER!!!"
SIZE, NAME_SIZE = 6, 11         # among the header's numbers
# By their first bytes, with the options that give what the kernel reads
COMPRESSORS = {b"\x1f\x8b": ("gzip", "-n", "-3"),
               b"\x28\xb5\x2f\xfd": ("zstd", "-q", "-3"),
               b"\xfd7zXZ": ("xz", "--check=crc32", "-1"),
               b"\x02\x21\x4c\x18": ("lz4", "-l")}
MAX_SIZE = 1 << 30


class Member(NamedTuple):
    name: str
    raw: bytes                  # with its header and padding


class Initrd(NamedTuple):
    members: list[Member]       # the archives' trailers among them
    compressor: tuple[str, ...]


def _aligned(size: int) -> int:
    return size + -size % 4


def member(name: str, mode: int = 0, data: bytes = b"") -> Member:
    path = encode(name) + b"\0"
    head = b"070701" + b"".join(b"%08X" % number for number in (
        0, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)) + path
    return Member(name, b"".join(each.ljust(_aligned(len(each)), b"\0")
                                 for each in (head, data)))


def _filter(command: tuple[str, ...], data: bytes) -> bytes:
    with tempfile.TemporaryFile() as file, suppress(FileNotFoundError):
        file.write(data)
        file.seek(0)
        with subprocess.Popen(command, stdin=file, stdout=subprocess.PIPE,
                              stderr=subprocess.DEVNULL) as process:
            assert process.stdout
            output = process.stdout.read(MAX_SIZE)
        if not process.returncode and len(output) < MAX_SIZE:
            return output
    raise Malformed(f"{command[0]} is missing or has failed")


def _plain_members(data: bytes) -> tuple[list[Member], bytes]:
    """Also returns what follows them."""
    members, start = [], 0
    while header := HEADER.match(data, start):
        size, name_size = (int(header[1][8 * i:8 * i + 8], 16)
                           for i in (SIZE, NAME_SIZE))
        end = start + _aligned(len(header[0]) + name_size) + _aligned(size)
        if end > len(data):
            raise Malformed("an archive is cut short")
        name = decode(data[header.end():header.end() + name_size - 1])
        members.append(Member(name.removeprefix("./"), data[start:end]))
        padding = PADDING.match(data, end)
        start = padding.end() if padding else end
    return members, data[start:]


def parse(data: bytes) -> Initrd:
    members, rest = _plain_members(data)
    for magic, compressor in COMPRESSORS.items():
        if rest.startswith(magic):
            more, rest = _plain_members(_filter((compressor[0], "-d"), rest))
            if not rest:
                return Initrd(members + more, compressor)
            break
    if rest:
        raise Malformed("it is not in a known format")
    return Initrd(members, ("cat",))


def pack(initrd: Initrd) -> bytes:
    # The processor's microcode must come first, and uncompressed
    names = [each.name for each in initrd.members]
    early = max((names.index(TRAILER, i) + 1 for i, name in enumerate(names)
                 if name.startswith("kernel/") and TRAILER in names[i:]),
                default=0)
    raws = [each.raw for each in initrd.members]
    return b"".join(raws[:early]) + _filter(initrd.compressor,
                                            b"".join(raws[early:]))
