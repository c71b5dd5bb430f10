# SPDX-License-Identifier: GPL-2.0-or-later
"""Converting a real guest's disk, and reading it back compressed."""

import csv
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from .report import Row, Target
from .rig import HYBRID, MiB, QCOW2, Image, Rig

TOP = Path(__file__).resolve().parents[2]
QCOW2_ZSTD, SEALED = 'qcow2, zstd', 'hybrid, sealed'
FORMATS = {QCOW2: ['qcow2'], HYBRID: ['hybrid'],
           QCOW2_ZSTD: ['qcow2', '-o', 'compression_type=zstd']}


def guest_disk(rig: Rig) -> Path:
    if rig.guest:
        return rig.guest
    disk = rig.fast / 'guest.raw'
    subprocess.run([TOP / 'scripts/make-guest', disk], check=True)
    return disk


def converted(rig: Rig, source: Path, name: str, compress: bool) -> Image:
    image = Image(FORMATS[name][0], rig.fast / re.sub(r'\W', '', name))
    image.path.unlink(missing_ok=True)
    rig.run('qemu-img', 'convert', *['-c'] * compress, '-f', 'raw', '-O',
            *FORMATS[name], source, image.path)
    return image


def convert(rig: Rig) -> Iterator[Row]:
    source = guest_disk(rig)
    for label, compress, peer in (('plain', False, QCOW2),
                                  ('-c', True, QCOW2_ZSTD)):
        images = {}

        def seconds(name: str) -> float:
            start = time.monotonic()
            images[name] = converted(rig, source, name, compress)
            return time.monotonic() - start

        yield Row(f'{label}: seconds', rig.interleave([peer, HYBRID], seconds),
                  [Target(HYBRID, peer, 1, True)])
        stats = {name: image.path.stat() for name, image in images.items()}
        yield Row(f'{label}: MiB on disk',
                  {name: [s.st_blocks / 2048] for name, s in stats.items()},
                  [Target(HYBRID, peer, 1.02, True)])
        yield Row(f'{label}: file length, MiB',
                  {name: [s.st_size / MiB] for name, s in stats.items()},
                  [Target(HYBRID, peer, 1.02, True)])


def given_reads(trace: Path) -> list[tuple[str, str]]:
    text = subprocess.check_output(['zstd', '-dcf', trace], text=True)
    return [(row['offset'], row['length'])
            for row in csv.DictReader(text.splitlines()) if row['op'] == 'R']


def recorded_reads(rig: Rig, disk: Path) -> list[tuple[str, str]]:
    overlay = rig.create(QCOW2, disk.stat().st_size, base=disk.resolve())
    log = rig.fast / 'boot.log'
    rig.run('qemu-system-x86_64', '-m', '1G', '-nodefaults',
            '-display', 'none', '-serial', 'null', '-vga', 'std',
            '-drive', f'file={overlay.path},if=virtio',
            '-smbios', 'type=11,value=io.systemd.credential:hybrid.run=true',
            '-trace', 'virtio_blk_handle_read', '-D', log)
    return [(str(int(sector) * 512), str(int(count) * 512)) for sector, count
            in re.findall(r'sector (\d+) nsectors (\d+)', log.read_text())]


def compressed_boot(rig: Rig) -> Iterator[Row]:
    source = guest_disk(rig)
    reads = (given_reads(rig.boot_trace) if rig.boot_trace else
             recorded_reads(rig, source))
    if any(int(at) + int(length) > source.stat().st_size
           for at, length in reads):
        raise OSError(f'{rig.boot_trace} reads beyond the end of {source}')
    trace = rig.fast / 'reads'
    trace.write_text(''.join(f'{at} {length}\n' for at, length in reads))
    images = {name: converted(rig, source, name, True)
              for name in (QCOW2, QCOW2_ZSTD, HYBRID)}
    images[SEALED] = Image('hybrid', rig.fast / 'sealed')
    rig.run('qemu-hybrid', 'import', '-f', 'raw', source, images[SEALED].path)

    samples = rig.interleave(images, lambda name: rig.rate(
        images[name].having('read-only=on'), trace=trace))
    yield Row(f'{len(reads):,} reads, per second', samples,
              [Target(name, peer, 2) for name in (HYBRID, SEALED)
               for peer in (QCOW2, QCOW2_ZSTD)])
