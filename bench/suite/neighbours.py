# SPDX-License-Identifier: GPL-2.0-or-later
"""One guest's misses, while others write back to the same modelled disk."""

import json
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack

from modeldisk import ModelDisk

from .report import Row, Target
from .requests import on_model
from .rig import GiB, MiB, RAW, TIERED, Image, Rig, Samples

WRITERS = 20
WRITES_PER_SECOND = 40
PAUSED, WORKING = 'movers paused', 'movers working'

# Working movers are watched over two recovery points of each guest.
SECONDS = {PAUSED: 16, WORKING: 56}


def measure(rig: Rig, disk: ModelDisk, mode: str,
            job: dict[str, int]) -> dict[str, float]:
    """Every guest is a process, and all start at once."""
    base = rig.create(RAW, 64 * GiB, disk.folder)
    reader, *writers = images = [
        on_model(disk, rig.create(TIERED, 64 * GiB, disk.folder,
                                  disk.path / base.path.name, 256 * MiB))
        .having('backing.cache.direct=on') for _ in range(1 + WRITERS)]
    limits = {'seconds': max(1, round(SECONDS[mode] * rig.scale)),
              'count': 100_000, 'crash': True}

    def start(image: Image) -> 'subprocess.Popen[bytes]':
        return subprocess.Popen(rig.load_command(
            image.having('mover-paused=on') if mode == PAUSED else image,
            writes=100, span=GiB, pause=1_000_000 // WRITES_PER_SECOND,
            irregular=True, ages=True, seed=next(rig.serial), **limits),
            stdout=subprocess.PIPE)

    with ExitStack() as stack:
        processes = [stack.enter_context(start(image)) for image in writers]
        before = disk.stats()

        # The warm-up lasts until the others have opened their images.
        misses = rig.load(reader, warm_up=rig.count(50),
                          seed=next(rig.serial), **job, **limits)
        written = disk.stats()['written-bytes'] - before['written-bytes']
        ages = [json.loads(process.communicate()[0])['oldest-point-ms']
                for process in processes]
    for image in base, *images:
        image.remove()
    figures = {'p99 in ms': misses['p99-us'] / 1000,
               'slowest in ms': misses['max-us'] / 1000,
               'misses per second': misses['requests'] / misses['seconds']}
    if mode == WORKING:
        figures['MiB/s written back'] = written / MiB / misses['seconds']
        figures['oldest point in s'] = max(ages) / 1000
    return figures


def rows(rig: Rig, loads: dict[str, dict[str, int]]) -> Iterator[Row]:
    targets = {'p99 in ms': [Target(WORKING, PAUSED, 1.5, True)],
               'oldest point in s': [Target(WORKING, None, 30, True)]}
    with ModelDisk(rig.programs, rig.fast / 'slow', rig.fast / 'view') as disk:
        for load, job in loads.items():
            samples: dict[str, Samples] = defaultdict(dict)
            for mode in [PAUSED, WORKING] * rig.repeats:
                for name, value in measure(rig, disk, mode, job).items():
                    samples[name].setdefault(mode, []).append(value)
            for name, values in samples.items():
                yield Row(f'{load}: {name}', values, targets.get(name, ()))


def steady(rig: Rig) -> Iterator[Row]:
    return rows(rig, {'without a pause': {}})


def pausing(rig: Rig) -> Iterator[Row]:
    return rows(rig, {
        'bursts of 100': {'burst': 100, 'pause': 800_000, 'irregular': True},
        'one at a time': {'pause': 40_000, 'irregular': True}})
