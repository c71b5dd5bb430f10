# SPDX-License-Identifier: GPL-2.0-or-later
"""
Each guest reads a block that costs no I/O, ten times a second, so that all its
file I/O is for the pool.  Then all fall idle, and the times that any of their
threads goes to sleep again are counted.
"""

import argparse
import contextlib
import re
import time
from pathlib import Path

from pooled.host import Guest, Host
from tracefile import BLOCK, MiB

# Until the guest counts as idle, and QEMU's idle worker threads have ended
SETTLING_SECONDS = 18


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--guests', type=int, nargs='+', default=[5, 50])
    parser.add_argument('--busy', type=float, default=6, metavar='SECONDS')
    parser.add_argument('--idle', type=float, default=36, metavar='SECONDS')


def total(guests: list[Guest], files: str, keys: str) -> int:
    return sum(int(value) for guest in guests
               for path in Path(f'/proc/{guest.process.pid}').glob(files)
               for value in re.findall(rf'(?m)^(?:{keys}):\s+(\d+)',
                                       path.read_text()))


def costs(guests: list[Guest]) -> list[int]:
    return [total(guests, 'io', 'syscr|syscw'),
            total(guests, 'io', 'rchar|wchar')]


def sleeps(guests: list[Guest]) -> dict[Path, int]:
    """By thread, as those that end take their counts along."""
    counts = {}
    for guest in guests:
        for path in Path(f'/proc/{guest.process.pid}').glob('task/*/status'):
            with contextlib.suppress(OSError):
                counts[path] = int(re.findall(
                    r'\nvoluntary_ctxt_switches:\s+(\d+)', path.read_text())[0])
    return counts


def per_guest(guests: list[Guest], before: list[int],
              start: float) -> list[float]:
    seconds = time.monotonic() - start
    return [(now - then) / len(guests) / seconds
            for now, then in zip(costs(guests), before)]


def measure(host: Host, count: int, args: argparse.Namespace) -> None:
    guests = [host.start(image) for image in host.clones(count, 1024 * MiB)]
    for guest in guests:
        guest.disk.zero(BLOCK, 0)
        guest.write_back()

    before, start = costs(guests), time.monotonic()
    while time.monotonic() < start + args.busy:
        for guest in guests:
            guest.disk.pread(BLOCK, 0)
        time.sleep(0.1)
    calls, moved = per_guest(guests, before, start)
    row = f'| {count} | {calls:.0f} | {moved / 1024:.1f} KiB |'
    if args.idle:
        time.sleep(SETTLING_SECONDS)
        before, start = costs(guests), time.monotonic()
        slept = sleeps(guests)
        time.sleep(args.idle)
        _, moved = per_guest(guests, before, start)
        wakes = sum(now - slept.get(path, 0) for path, now
                    in sleeps(guests).items()) / count / args.idle
        row += f' {10 * wakes:.2f} | {10 * moved / 1024:.1f} KiB |'
    print(row, flush=True)


def run(args: argparse.Namespace, folder: Path) -> None:
    print('| guests | each busy one, in 1 s: reads and writes | bytes '
          '| each idle one, in 10 s: wake-ups | bytes |\n'
          '| ---: | ---: | ---: | ---: | ---: |')
    for count in args.guests:
        with Host(folder / str(count), 2048 * MiB) as host:
            measure(host, count, args)
