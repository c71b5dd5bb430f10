# SPDX-License-Identifier: GPL-2.0-or-later
"""Making each contender's images, and running loads on them in turn."""

import itertools
import json
import subprocess
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

KiB, MiB, GiB, TiB = 1 << 10, 1 << 20, 1 << 30, 1 << 40

RAW, QCOW2, TUNED = 'raw', 'qcow2', 'tuned qcow2'
HYBRID, TIERED = 'hybrid', 'hybrid + tier'

Samples = dict[str, list[float]]


@dataclass
class Image:
    format: str
    path: Path
    options: str = ''
    tier: Path | None = None

    def spec(self) -> str:
        name = str(self.path).replace(',', ',,')
        return f'driver={self.format},file.filename={name}{self.options}'

    def having(self, options: str) -> 'Image':
        return Image(self.format, self.path, f'{self.options},{options}',
                     self.tier)

    def direct(self) -> 'Image':
        """Past the host's cache with Linux AIO, as a guest's disk is run."""
        image = self.having('cache.direct=on,file.aio=native')
        return image.having(f'fast.driver=file,fast.filename={self.tier},'
                            'fast.aio=native') if self.tier else image

    def remove(self) -> None:
        self.path.unlink()
        if self.tier:
            self.tier.unlink()


@dataclass
class Rig:
    programs: Path
    fast: Path
    disk: Path
    repeats: int
    scale: float
    guest: Path | None
    boot_trace: Path | None
    epochs: str
    serial: 'itertools.count[int]' = field(default_factory=itertools.count)

    def count(self, usual: int) -> int:
        return max(16, int(usual * self.scale))

    def size(self, usual: int) -> int:
        return max(8, int(usual * self.scale) // MiB) * MiB

    def run(self, program: str, *args: object) -> str:
        return subprocess.run([self.programs / program, *map(str, args)],
                              check=True, stdout=subprocess.PIPE,
                              text=True).stdout

    def create(self, contender: str, size: int, folder: Path | None = None,
               base: Path | None = None, tier_size: int = 0,
               tier_folder: Path | None = None, options: str = '') -> Image:
        folder = folder or self.fast
        name = f'image{next(self.serial)}'
        image = Image({TUNED: QCOW2, TIERED: HYBRID}.get(contender, contender),
                      folder / name)
        args = ['-b', base, '-F', 'raw'] if base else []
        if contender == TUNED:
            args += ['-o', 'extended_l2=on,cluster_size=128k,'
                     'lazy_refcounts=on']
            image.options = f',l2-cache-size={max(size // 8192, MiB)}'
        elif contender == TIERED:
            image.tier = (tier_folder or folder) / f'{name}.fast'
            args += ['-o', f'fast_file={image.tier},fast_size={tier_size},'
                     f'epochs={self.epochs}']
        if options:
            args += ['-o', options]
        self.run('qemu-img', 'create', '-f', image.format, *args, image.path,
                 size)
        return image

    def load_command(self, image: Image, **job: object) -> list[str]:
        args = [f'--{key.replace("_", "-")}' + ('' if value is True else
                                                f'={value}')
                for key, value in job.items() if value is not False]
        return [str(self.programs / 'hybrid-load'), *args, image.spec()]

    def load(self, image: Image, **job: object) -> dict[str, float]:
        """Run hybrid-load, whose options the keywords are."""
        result: dict[str, float] = json.loads(
            subprocess.check_output(self.load_command(image, **job)))
        return result

    def rate(self, image: Image, **job: object) -> float:
        """Requests per second."""
        result = self.load(image, **job)
        return result['requests'] / result['seconds']

    def fill(self, image: Image, size: int) -> Image:
        """Write every block; on a tier in small pieces, so that it stays."""
        piece = 4 * KiB if image.tier else MiB
        self.load(image, pattern='once' if image.tier else 'sequential',
                  size=piece, span=size, count=size // piece, writes=100,
                  depth=8)
        return image

    def interleave(self, contenders: Iterable[str],
                   measure: Callable[[str], float]) -> Samples:
        """Take turns, each round in another order, so that noise is shared."""
        names = list(contenders)
        samples: Samples = {name: [] for name in names}
        for number in range(self.repeats):
            shift = number % len(names)
            for name in names[shift:] + names[:shift]:
                samples[name].append(measure(name))
        return samples
