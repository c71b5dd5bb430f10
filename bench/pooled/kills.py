# SPDX-License-Identifier: GPL-2.0-or-later
"""
Clones write and flush while the budget jumps.  In each round one is killed or
stopped, and so is the command that sets the budget and shrinks stopped tiers.
Every flushed block must be there, and every image must pass its check.
"""

import argparse
import os
import random
import subprocess
import time
from pathlib import Path

from pooled.host import Guest, Host
from tracefile import MiB, PROGRAMS

SIZE, PIECE = 32 * MiB, 32 << 10


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--rounds', type=int, default=40)
    parser.add_argument('--seed', type=int, default=1)


class Clone:
    def __init__(self, host: Host, image: Path) -> None:
        self.image = image
        self.guest: Guest | None = host.start(image)
        self.flushed: dict[int, bytes] = {}

    def write(self, pieces: int) -> None:
        if self.guest:
            for number in random.sample(range(SIZE // PIECE), pieces):
                self.flushed[number] = os.urandom(8)
                self.guest.disk.pwrite(self.flushed[number] * (PIECE // 8),
                                       number * PIECE)
            self.guest.disk.flush()

    def restart(self, host: Host) -> int:
        """Returns how many pieces are lost."""
        subprocess.run([PROGRAMS / 'qemu-img', 'check', '-q', self.image],
                       check=True)
        self.guest = host.start(self.image)
        if self.guest.tier()['state'] != 'active':
            raise OSError(f'no tier: {self.guest.tier()["reason"]}')
        return sum(self.guest.disk.pread(PIECE, number * PIECE) !=
                   value * (PIECE // 8)
                   for number, value in self.flushed.items())


def run(args: argparse.Namespace, folder: Path) -> None:
    random.seed(args.seed)
    killed = checked = lost = given_up = 0

    with Host(folder, 128 * MiB) as host:
        clones = [Clone(host, image) for image in host.clones(3, SIZE)]
        for _ in range(args.rounds):
            host.tool('pool', host.ssd, '--size', 'auto')
            time.sleep(0.4)
            for clone in clones:
                clone.write(400)
            victim, other = random.sample(clones, 2)
            assert victim.guest and other.guest
            other.guest.stop()
            other.guest = None

            before = host.used()
            with subprocess.Popen(
                    [PROGRAMS / 'qemu-hybrid', 'pool', '-q', host.ssd, '--size',
                     f'{random.randint(16, 40)}M']) as command:
                while (host.used() >= before and command.poll() is None):
                    time.sleep(0.001)
                command.kill()

            # The kill comes as the victim's file starts to shrink.
            tier = Path(victim.guest.tier()['file'])
            held, deadline = tier.stat().st_blocks, time.monotonic() + 1
            while tier.stat().st_blocks >= held and time.monotonic() < deadline:
                for clone in clones:
                    clone.write(2)
            victim.guest.process.kill()
            victim.guest.process.wait()
            killed += 1
            given_up += max(0, before - host.used())
            for clone in victim, other:
                lost += clone.restart(host)
                checked += len(clone.flushed)

    print('| guests killed | room given up meanwhile | pieces checked '
          '| lost |\n| ---: | ---: | ---: | ---: |\n'
          f'| {killed} | {given_up / MiB:,.0f} MiB | {checked:,} | {lost} |')
    if lost:
        raise OSError('flushed writes were lost')
