# SPDX-License-Identifier: GPL-2.0-or-later
"""What a recovery point costs on the modelled disk."""

import subprocess
import time
from collections.abc import Iterator

from modeldisk import ModelDisk

from .report import Row, Target
from .requests import on_model
from .rig import GiB, KiB, MiB, TIERED, Image, Rig

ON, OFF = 'epochs', 'epochs=off'
GUESTS = 50


def create(rig: Rig, disk: ModelDisk, name: str, size: int,
           tier_size: int) -> Image:
    return rig.create(TIERED, size, disk.folder, tier_size=tier_size,
                      tier_folder=rig.disk,
                      options='epochs=on' if name == ON else OFF)


def overwrite(rig: Rig, disk: ModelDisk, name: str, piece: int) -> float:
    """MiB per second, up to the end of the close."""
    size = rig.size(GiB)
    image = create(rig, disk, name, size, rig.size(128 * MiB))
    rig.load(image, pattern='sequential', size=MiB, count=size // MiB,
             writes=100)
    image = on_model(disk, image)
    start = time.monotonic()
    rig.load(image, pattern='sequential', size=piece, count=size // piece,
             writes=100)
    seconds = time.monotonic() - start
    image.remove()
    return size / MiB / seconds


def stop(rig: Rig, disk: ModelDisk, name: str, guests: int,
         dirty: int) -> float:
    """Seconds to open crashed images with scattered blocks, and close them."""
    images = []
    for _ in range(guests):
        image = create(rig, disk, name, rig.size(16 * GiB), 3 * dirty)
        rig.load(image.having('mover-paused=on'), pattern='once', writes=100,
                 count=dirty // (4 * KiB), depth=8, crash=True)
        images.append(on_model(disk, image))
    start = time.monotonic()
    for process in [subprocess.Popen(
            [rig.programs / 'qemu-io', '-c', 'flush', '--image-opts',
             image.having('dirty-share=0').spec()]) for image in images]:
        if process.wait():
            raise OSError('an image did not close')
    seconds = time.monotonic() - start
    for image in images:
        image.remove()
    return seconds


def costs(rig: Rig) -> Iterator[Row]:
    dirty = {ON: rig.size(GiB), OFF: rig.size(8 * MiB)}
    each = rig.size(100 * MiB)

    with ModelDisk(rig.programs, rig.fast / 'slow', rig.fast / 'view') as disk:
        for piece in MiB, 128 * KiB:
            yield Row(f'sequential overwrite of {piece // KiB:,} KiB: MiB/s',
                      rig.interleave((OFF, ON), lambda name: overwrite(
                          rig, disk, name, piece)), [Target(ON, OFF, 0.9)])
        yield Row('completing home: seconds per GiB', rig.interleave(
            (OFF, ON), lambda name: stop(rig, disk, name, 1, dirty[name]) /
            (dirty[name] / GiB)), [Target(ON, None, 15, True)])
        yield Row(f'{GUESTS} guests with {each // MiB} MiB each: seconds',
                  rig.interleave([ON], lambda name: stop(
                      rig, disk, name, min(GUESTS, rig.count(GUESTS)), each)),
                  [Target(ON, None, 90, True)])
