# SPDX-License-Identifier: GPL-2.0-or-later
"""
Memory, and the time to open.

The large images are written through the driver like any other, but with
zeroes, which the file below turns into holes.
"""

import os
from collections.abc import Iterator
from statistics import median

from .report import Row, Target
from .rig import GiB, HYBRID, KiB, MiB, QCOW2, TIERED, TiB, Image, Rig

BLOCK = 4 * KiB


def hollow(image: Image, child: str, size: int) -> Image:
    path = image.tier if child == 'fast' and image.tier else image.path
    os.truncate(path, size)
    node = f'fast.driver=file,fast.filename={path},' if child == 'fast' else ''
    return image.having(f'{node}{child}.discard=unmap,'
                        f'{child}.detect-zeroes=unmap')


def memory(rig: Rig, image: Image, **job: object) -> float:
    """Bytes that opening and using an image takes beyond an empty one."""
    empty = rig.create(image.format, GiB)
    used, idle = (
        median(rig.load(each.having('read-only=on'), **job)['memory-kib']
               for _ in range(3)) for each in (image, empty))
    return (used - idle) * KiB


def full_disk(rig: Rig, size: int) -> Image:
    image = rig.create(HYBRID, size)
    rig.load(hollow(image, 'file', size + size // 64 + 16 * MiB), zeroes=True,
             pattern='sequential', size=MiB, count=size // MiB, writes=100)
    return image


def map_memory(rig: Rig) -> Iterator[Row]:
    for size in rig.size(TiB // 10), rig.size(TiB):
        images = {
            QCOW2: rig.create(QCOW2, size, options='preallocation=metadata')
            .having(f'l2-cache-size={max(size // 8192, MiB)}'),
            HYBRID: full_disk(rig, size),
        }
        # qcow2 caches its map in pieces for 32 MiB; these reads meet 98%.
        count = size // (8 * MiB)
        yield Row(f'{size / GiB:,.0f} GiB, all written: MiB per TiB',
                  {name: [memory(rig, image, count=count) / MiB * TiB / size]
                   for name, image in images.items()},
                  [Target(HYBRID, None, 32, True)])
        for image in images.values():
            image.remove()

    for count in rig.count(16384), rig.count(163840), rig.count(1638400):
        image = rig.create(HYBRID, TiB)
        rig.load(hollow(image, 'file', count * BLOCK + 512 * MiB), zeroes=True,
                 pattern='once', count=count, writes=100, depth=8)
        yield Row(f'1 TiB, {count:,} scattered blocks: MiB',
                  {HYBRID: [memory(rig, image, count=16) / MiB]},
                  [Target(HYBRID, None, 8, True)] if count <= 16384 else [])
        image.remove()


def big_tier(rig: Rig) -> Iterator[Row]:
    """Memory is that of the process that has filled the tier."""
    for size in rig.size(TiB // 10), rig.size(TiB):
        tier_size = max(size // 64 // MiB, 64) * MiB
        name = f'{size / GiB:,.0f} GiB, tier of {tier_size / GiB:.1f} GiB'
        image = full_disk(rig, size)
        held = tier_size * 9 // 10
        job = {'pattern': 'once', 'size': 2 * BLOCK, 'writes': 100,
               'zeroes': True, 'depth': 4}
        alone = rig.load(hollow(image, 'file', image.path.stat().st_size),
                         count=rig.count(10_000), **job)['memory-kib']

        image.tier = image.path.with_suffix('.fast')
        rig.run('qemu-img', 'amend', '-o',
                f'fast_file={image.tier},fast_size={tier_size}', image.path)
        image = hollow(image, 'fast', tier_size).having('mover-paused=on')
        used = rig.load(image, count=held // (2 * BLOCK), **job)['memory-kib']
        yield Row(f'{name}: bytes of memory per 4 KiB',
                  {TIERED: [(used - alone) * KiB / (held // BLOCK)]},
                  [Target(TIERED, None, 32, True)])

        def opened(crash: bool) -> float:
            rig.load(image, count=rig.count(1000), seed=next(rig.serial),
                     crash=crash, **job | {'pattern': 'random'})
            return rig.load(image, count=0)['open']

        for label, crash in ('clean', False), ('after a crash', True):
            yield Row(f'{name}: seconds to open, {label}',
                      rig.interleave([TIERED], lambda _: opened(crash)),
                      [Target(TIERED, None, 1, True)])
        image.remove()
