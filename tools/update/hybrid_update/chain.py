# SPDX-License-Identifier: GPL-2.0-or-later
"""Who else depends on an image: layers on top of it, and other processes.

A layer names the one below it, so replacing that file would change its disk.
"""

import fcntl
import os
import re
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import images
from .errors import InUse, Refused, UpdateError
from .programs import run

MAGICS = (b"QEMUHYB\n", b"QFI\xfb")
# Both formats have the name of the backing file this near to their start
HEADER_SIZE = 65536

# The bytes that QEMU locks to say what it does, and what others must not
READS, WRITES, FORBIDS_READS, FORBIDS_WRITES = 100, 101, 200, 201
FLOCK = struct.Struct("hhqqi4x")
# Long enough for a passing `qemu-hybrid status`
READER_SECONDS = 3


def _mentions(file: Path, names: set[bytes]) -> bool:
    with file.open("rb") as stream:
        header = stream.read(HEADER_SIZE)
    return header.startswith(MAGICS) and any(name in header for name in names)


def layers_on(image: Path) -> list[Path]:
    """Those in its folder."""
    # A stock QEMU reaches it through the socket that `serve` names after it
    socket = f"{image.stem}.sock"
    files = [each for each in sorted(image.parent.iterdir())
             if os.path.isfile(each)]
    names = {socket, *(each.name for each in files if each.resolve() == image)}
    found = []
    for file in files:
        with suppress(OSError, UpdateError):
            if _mentions(file, set(map(os.fsencode, names))):
                below = images.backing_file(file)
                if Path(below).resolve() == image or re.match(
                        rf"(nbd|json).*/{re.escape(socket)}\b", below):
                    found.append(file)
    return found


def _refuse(fact: str) -> None:
    raise Refused(f"{fact}, and would lose the layer below; name the top "
                  "layer instead, or first commit or remove what lies on it")


def refuse_if_built_on(image: Path) -> None:
    for layer in layers_on(image):
        _refuse(f"{layer.name} stands on {image.name}")


def _search_farther(image: Path) -> None:
    """`remove` also looks in the folders that tiers lead to, if it is idle."""
    try:
        run("qemu-hybrid", "remove", "--dry-run", image)
    except UpdateError as error:
        if found := re.search(r"'.*' (and \d+ more stand|stands) on '.*'",
                              str(error)):
            _refuse(found[0])


def _lock(fd: int, command: int, kind: int, byte: int) -> int:
    return int(FLOCK.unpack(fcntl.fcntl(
        fd, command, FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0)))[0])


def _is_open(fd: int) -> bool:
    return any(_lock(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, byte)
               != fcntl.F_UNLCK for byte in (READS, WRITES))


@contextmanager
def alone_with(image: Path, let_go: Callable[[], None] = lambda: None
               ) -> Iterator[None]:
    """No QEMU program has the file open, and none can open it meanwhile.

    `let_go` closes our own readers, once no writer can slip in after them.
    """
    with image.open("rb") as file:
        fd = file.fileno()
        _lock(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, FORBIDS_WRITES)
        let_go()
        _lock(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, FORBIDS_READS)
        deadline = time.monotonic() + READER_SECONDS
        while _is_open(fd):
            if time.monotonic() > deadline:
                raise InUse(f"{image.name} is in use, perhaps below a "
                            "snapshot; stop what reads it, and name the top "
                            "layer")
            time.sleep(0.1)
        yield


def check_replaceable(*paths: Path) -> None:
    for path in filter(Path.exists, paths):
        with alone_with(path):
            refuse_if_built_on(path)
        _search_farther(path)
