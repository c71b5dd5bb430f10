# SPDX-License-Identifier: GPL-2.0-or-later
"""Whether a request costs more as the image, its tier or its map grows."""

from collections.abc import Iterator

from .footprint import BLOCK, hollow
from .report import Row
from .requests import KINDS, written_images
from .rig import HYBRID, KiB, MiB, RAW, TIERED, TUNED, TiB, Rig, Samples


def by_size(rig: Rig) -> Iterator[Row]:
    for size in rig.size(100 * MiB), rig.size(1000 * MiB):
        images = written_images(rig, size, (RAW, TUNED, HYBRID, TIERED))
        for kind, writes in KINDS:
            yield Row(f'{size // MiB:,} MiB: {kind}', rig.interleave(
                images, lambda name: rig.rate(
                    images[name], depth=32, count=rig.count(30_000),
                    seed=next(rig.serial), writes=writes)))
        for image in images.values():
            image.remove()


def by_map(rig: Rig) -> Iterator[Row]:
    """Each flush adds a frame to the log, and savepoints follow from that."""
    flushes = rig.count(60_000)
    for blocks in rig.count(16384), rig.count(163840), rig.count(1638400):
        image = hollow(rig.create(HYBRID, TiB), 'file',
                       (blocks + flushes) * BLOCK + 1024 * MiB)
        rig.load(image, zeroes=True, pattern='once', count=blocks, writes=100,
                 depth=8)
        result = rig.load(image, pattern='random', count=flushes, writes=100,
                          flush=1)
        samples: Samples = {
            'KiB written per request': [result['written'] / KiB / flushes],
            'median, µs': [result['p50-us']],
            'p99, µs': [result['p99-us']]}
        yield Row(f'{blocks:,} scattered blocks', samples)
        image.remove()
