# SPDX-License-Identifier: GPL-2.0-or-later
"""How fast requests are served."""

import json
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from modeldisk import ModelDisk

from .report import Row, Target
from .rig import (GiB, HYBRID, MiB, QCOW2, RAW, TIERED, TUNED, Image, Rig,
                  Samples)

ALL = RAW, QCOW2, TUNED, HYBRID, TIERED
KINDS = ('read', 0), ('overwrite', 100)


def written_images(rig: Rig, size: int, names: tuple[str, ...] = ALL,
                   on_disk: bool = False) -> dict[str, Image]:
    images = {}
    for name in names:
        image = rig.create(name, size, rig.disk if on_disk else None,
                           tier_size=3 * size)
        images[name] = image.direct() if on_disk else image

        # Raw's blocks are all allocated; so are a tier's once it has been full
        for _ in range(3 if image.tier else 1):
            rig.fill(images[name], size)
    return images


def random_row(rig: Rig, images: dict[str, Image], label: str, count: int,
               **job: int) -> Row:
    return Row(label, rig.interleave(images, lambda name: rig.rate(
        images[name], count=rig.count(count), warm_up=rig.count(count // 10),
        seed=next(rig.serial), **job)),
        [Target(HYBRID, RAW, 0.95), Target(TIERED, RAW, 0.95)])


def random_rows(rig: Rig, images: dict[str, Image],
                **job: int) -> Iterator[Row]:
    for kind, writes in KINDS:
        for depth, count in (1, 4000), (32, 20_000):
            yield random_row(rig, images, f'{kind}, depth {depth}', count,
                             depth=depth, writes=writes, **job)


def random_io(rig: Rig) -> Iterator[Row]:
    return random_rows(rig, written_images(rig, rig.size(256 * MiB)))


def random_on_disk(rig: Rig) -> Iterator[Row]:
    images = written_images(rig, rig.size(128 * MiB), on_disk=True)
    yield from random_rows(rig, images, iothreads=1)
    yield random_row(rig, images, 'the same, flushing every 4,096', 20_000,
                     depth=32, writes=100, flush=4096, iothreads=1)


def sequential_io(rig: Rig) -> Iterator[Row]:
    size = rig.size(GiB)
    images = written_images(rig, size, ALL[:-1])
    job = {'pattern': 'sequential', 'size': MiB, 'count': size // MiB}
    targets = [Target(HYBRID, RAW, 0.95)]

    def first_write(name: str) -> float:
        image = rig.create(name, size)
        rate = rig.rate(image, writes=100, **job)
        image.remove()
        return rate

    for kind, writes in KINDS:
        yield Row(kind, rig.interleave(
            images, lambda name: rig.rate(images[name], writes=writes, **job)),
            targets)
    yield Row('first write', rig.interleave(images, first_write), targets)


def written_base(rig: Rig, size: int, folder: Path) -> Path:
    return rig.fill(rig.create(RAW, size, folder), size).path


def first_writes(rig: Rig) -> Iterator[Row]:
    """Raw can have no base.  It shows what filling a hole costs the host."""
    size = rig.size(2 * GiB)

    def measure(folder: Path, count: int, flush: int) -> Samples:
        base = written_base(rig, size, folder)

        def once(name: str) -> float:
            image = rig.create(name, size, folder,
                               None if name == RAW else base,
                               tier_size=size // 2)
            rate = rig.rate(image, pattern='once', count=rig.count(count),
                            writes=100, flush=flush)
            image.remove()
            return rate

        return rig.interleave(ALL, once)

    def targets(default: float, tuned: float) -> list[Target]:
        return [Target(HYBRID, QCOW2, default), Target(HYBRID, TUNED, tuned)]

    yield Row('no flush', measure(rig.fast, 10_000, 0), targets(4, 1))
    yield Row('a flush after each', measure(rig.disk, 1000, 1),
              targets(2, 1.2))


def on_model(disk: ModelDisk, image: Image) -> Image:
    """Renames it, or its tier would take the view for a copy."""
    moved = image.path.rename(image.path.with_suffix('.slow'))
    return Image(image.format, disk.path / moved.name,
                 image.options + ',file.cache.direct=on', image.tier)


def skewed_io(rig: Rig) -> Iterator[Row]:
    """The fast disk is the real file system: on tmpfs a flush is free."""
    size, hot = rig.size(GiB), rig.size(32 * MiB)
    fast, slow = 'qcow2, all fast', 'qcow2, all slow'
    job = {'pattern': 'skewed', 'hot': hot, 'writes': 30}

    with ModelDisk(rig.programs, rig.fast / 'slow', rig.fast / 'view') as disk:
        source = written_base(rig, size, rig.fast)
        images = {
            fast: rig.create(QCOW2, size, rig.disk),
            slow: rig.create(QCOW2, size, disk.folder),
            TIERED: rig.create(TIERED, size, disk.folder, tier_size=4 * hot,
                               tier_folder=rig.disk),
        }
        for image in images.values():
            rig.run('qemu-img', 'convert', '-n', '-O', image.format, source,
                    image.path)

        # Warm up before the disk is slow, which only saves time.
        for name in fast, TIERED:
            rig.load(images[name], count=hot // 128, depth=8, seed=1,
                     **job)
        for name in slow, TIERED:
            images[name] = on_model(disk, images[name])
        yield Row('70% reads, 30% flushed writes', rig.interleave(
            images, lambda name: rig.rate(
                images[name], seed=next(rig.serial) + 2, flush=1,
                count=rig.count(100 if name == slow else 10_000), **job)),
            [Target(TIERED, fast, 0.9), Target(TIERED, slow, 20)])


def mover_latency(rig: Rig) -> Iterator[Row]:
    """All of the tier's data is dirty, and the mover writes it back."""
    size = rig.size(32 * MiB)
    paused, working = 'mover paused', 'mover working'
    modes = {paused: 'mover-paused=on', working: 'dirty-share=0'}
    hits = {'span': size, 'writes': 30, 'count': rig.count(4000)}
    loads: dict[str, dict[str, int]] = {
        'all hits': hits,
        'all hits, irregular pauses': hits | {'irregular': True},
        'half of the reads miss': {'span': 2 * size, 'writes': 1,
                                   'count': rig.count(400)},
    }

    with ModelDisk(rig.programs, rig.fast / 'slow', rig.fast / 'view') as disk:
        def measure(mode: str, job: dict[str, int],
                    moved: list[float]) -> float:
            image = rig.create(TIERED, 16 * size, disk.folder,
                               tier_size=4 * size, tier_folder=rig.disk)
            if job['span'] > size:
                rig.run('qemu-io', '-c', f'write {size} {size}', image.path)
            rig.fill(image.having(modes[paused]), size)
            image = on_model(disk, image)
            before = disk.stats()['written-bytes']
            result = rig.load(image.having(modes[mode]), pause=200, crash=True,
                              **job)
            if mode == working:
                moved.append((disk.stats()['written-bytes'] - before) / MiB /
                             result['seconds'])
            image.remove()
            return result['p99-us']

        for label, job in loads.items():
            moved: list[float] = []
            yield Row(f'{label}: p99 in µs',
                      rig.interleave(modes, lambda m: measure(m, job, moved)),
                      [Target(working, paused, 1.2, True)])
            yield Row(f'{label}: MiB/s written back', {working: moved})


def iothreads(rig: Rig) -> Iterator[Row]:
    images = written_images(rig, rig.size(256 * MiB))
    for kind, writes in KINDS:
        def gain(name: str) -> float:
            one, two = (rig.rate(images[name], iothreads=threads, depth=16,
                                 count=rig.count(20_000), writes=writes)
                        for threads in (1, 2))
            return two / one

        yield Row(f'{kind}: two iothreads over one',
                  rig.interleave(images, gain),
                  [Target(HYBRID, RAW, 0.95), Target(TIERED, RAW, 0.95)])


def over_nbd(rig: Rig) -> Iterator[Row]:
    images = written_images(rig, rig.size(256 * MiB))
    socket = rig.fast / 'nbd.sock'

    def fio(name: str, direction: str) -> float:
        with subprocess.Popen([rig.programs / 'qemu-nbd', '--persistent', '-k',
                               socket, '--image-opts',
                               images[name].spec()]) as server:
            try:
                while not socket.exists() and server.poll() is None:
                    time.sleep(0.01)
                output = subprocess.check_output(
                    ['fio', '--name=job', '--ioengine=nbd', '--bs=4k',
                     f'--uri=nbd+unix:///?socket={socket}', '--iodepth=32',
                     f'--rw=rand{direction}', '--output-format=json',
                     f'--number_ios={rig.count(30_000)}'], text=True)
            finally:
                server.terminate()
        job = json.loads(output[output.index('{'):])['jobs'][0]
        return float(job[direction]['iops'])

    for direction in 'read', 'write':
        yield Row(f'random {direction}, depth 32',
                  rig.interleave(images, lambda name: fio(name, direction)))


def instructions(rig: Rig) -> Iterator[Row]:
    """The difference between a long and a short run leaves out the open."""
    images = written_images(rig, rig.size(32 * MiB))
    count = rig.count(2000)

    def executed(image: Image, requests: int, writes: int) -> int:
        log = subprocess.run(
            ['valgrind', '--tool=cachegrind', '--cache-sim=no',
             f'--cachegrind-out-file={rig.fast}/counts',
             *rig.load_command(image, count=requests, writes=writes,
                               depth=8)],
            check=True, capture_output=True, text=True).stderr
        return int(re.findall(r'I +refs: +([\d,]+)', log)[0].replace(',', ''))

    for kind, writes in KINDS:
        yield Row(f'4 KiB {kind}', {
            name: [(executed(image, 2 * count, writes) -
                    executed(image, count, writes)) / count]
            for name, image in images.items()})
