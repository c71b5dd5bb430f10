# SPDX-License-Identifier: GPL-2.0-or-later
"""
Clones write three times the SSD's size, at random, in pieces of 32 KiB.  Then
each makes small writes, and flushes each.  That is repeated while another
program takes all room that is or becomes free, and once more after it is gone.
"""

import argparse
import contextlib
import os
import random
import time
from collections.abc import Callable
from pathlib import Path

from pooled.host import Guest, Host
from tracefile import BLOCK, MiB

PIECE = 32 << 10


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--clones', type=int, default=12)
    parser.add_argument('--ssd', type=int, default=256, metavar='MIB')
    parser.add_argument('--flushes', type=int, default=200,
                        help='of each clone (default: 200)')


def report(label: str, host: Host, guests: list[Guest], flushes: int,
           between: Callable[[], None]) -> None:
    def slow_syncs() -> int:
        return sum(guest.monitor.status()['home']['syncs'] for guest in guests)

    before = slow_syncs()
    for _ in range(flushes):
        between()
        for guest in guests:
            guest.disk.pwrite(os.urandom(BLOCK), BLOCK * random.randrange(
                guest.disk.get_size() // BLOCK))
            guest.disk.flush()
    syncs = slow_syncs() - before
    tiers = [guest.tier() for guest in guests]
    print(f'| {label} | {sum(t["state"] == "active" for t in tiers)} of '
          f'{len(tiers)} | {syncs} of {flushes * len(guests):,} '
          f'| {host.tool("pool", host.ssd)["held-bytes"] / MiB:.0f} MiB |',
          flush=True)


def run(args: argparse.Namespace, folder: Path) -> None:
    random.seed(1)
    share = 3 * args.ssd * MiB // args.clones // PIECE
    size = max(4 * share * PIECE, 512 * MiB)

    with Host(folder, args.ssd * MiB) as host:
        guests = [host.start(image) for image in host.clones(args.clones, size)]
        filler = host.ssd / 'filler'

        def write(pieces: int, between: Callable[[], None]) -> None:
            for number in random.sample(range(size // PIECE), pieces):
                between()
                for guest in guests:
                    guest.disk.pwrite(os.urandom(8) * (PIECE // 8),
                                      number * PIECE)

        def fill() -> None:
            with filler.open('ab', buffering=0) as file, \
                    contextlib.suppress(OSError):
                while True:
                    file.write(bytes(MiB))

        def rest() -> None:
            pass

        print('| | tiers that work | syncs of the slow disk, for small flushed '
              'writes | the pool holds |\n| --- | ---: | ---: | ---: |')
        write(share, rest)
        report('after three times the SSD', host, guests, args.flushes, rest)
        write(share // 4, fill)
        report('another program fills it', host, guests, args.flushes, fill)
        filler.unlink()
        time.sleep(2)
        write(share // 2, rest)
        report('that program is gone', host, guests, args.flushes, rest)
