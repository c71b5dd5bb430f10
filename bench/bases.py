# SPDX-License-Identifier: GPL-2.0-or-later
"""Made-up sealed bases for traces."""

import os
import random
import subprocess
import tempfile
from pathlib import Path

from tracefile import MiB, PROGRAMS, Request

CHUNK = 64 * 1024


def tool(*args: object) -> None:
    subprocess.run([PROGRAMS / 'qemu-hybrid', *map(str, args), '-q'],
                   check=True)


def disk_size(requests: list[Request]) -> int:
    return -(-max(r[1] + r[2] for r in requests) // MiB) * MiB


def make_sealed_base(requests: list[Request], path: Path,
                     changed: float = 0) -> None:
    """
    It has distinct data, which does not compress, in every MiB that is
    touched.  That share of its chunks differs from those of the plain one.
    """
    extents = {extent for _, offset, length in requests for extent
               in range(offset // MiB, -(-(offset + length) // MiB))}
    dice = random.Random(0)
    data = bytearray(dice.randbytes(MiB))
    with tempfile.NamedTemporaryFile(dir=path.parent) as raw:
        raw.truncate(disk_size(requests))
        for start in sorted(extent * MiB for extent in extents):
            for at in range(0, MiB, CHUNK):
                mark = start + at + (dice.random() < changed)
                data[at:at + 8] = mark.to_bytes(8, 'little')
            os.pwrite(raw.fileno(), data, start)
        tool('import', '-f', 'raw', raw.name, path)
