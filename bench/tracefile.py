# SPDX-License-Identifier: GPL-2.0-or-later
"""Block traces, as the benchmarks play them."""

import csv
import os
import subprocess
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent
PROGRAMS = Path(os.environ.get('HYBRID_BIN', TOP / 'build' / 'bin'))
BLOCK, MiB = 4096, 1 << 20
MAX_REQUEST = 32 * MiB

Request = tuple[str, int, int]


def load_trace(path: Path, round_out: bool) -> list[Request]:
    listing = subprocess.check_output(
        [PROGRAMS / 'qemu-hybrid-replay', '--list', path], text=True)
    unit = BLOCK if round_out else 512
    requests = []
    for op, offset, length in csv.reader(listing.splitlines()[1:]):
        start = int(offset) // unit * unit
        end = -(-(int(offset) + int(length)) // unit) * unit
        requests += [(op, at, min(end - at, MAX_REQUEST))
                     for at in range(start, max(end, start + 1), MAX_REQUEST)]
    return requests


def load_times(path: Path) -> list[float]:
    """In seconds from the first request; it must have a column time_s."""
    text = subprocess.check_output(['zstd', '-dcf', path], text=True)
    times = [float(row['time_s']) for row in csv.DictReader(text.splitlines())]
    return [time - times[0] for time in times]


def footprint(requests: list[Request]) -> int:
    blocks = covered = 0
    for offset, length in sorted(r[1:] for r in requests if r[0] != 'F'):
        end = -(-(offset + length) // BLOCK)
        blocks += max(0, end - max(covered, offset // BLOCK))
        covered = max(covered, end)
    return blocks * BLOCK
