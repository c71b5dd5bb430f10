# SPDX-License-Identifier: GPL-2.0-or-later
"""
Overlays of sparse raw bases share one SSD.  In each phase some play a trace,
side by side, and the others are idle.  Each guest has a modelled hard disk of
its own, so that their times add up; they include the final write-back.

The best split is searched for with qemu-hybrid-replay, in steps of 1/32 of the
SSD.  It is then run on the driver, as are the equal split and the pool.  The
fixed splits have the whole SSD, and the pool leaves its reserve.
"""

import argparse
import csv
import heapq
import itertools
import subprocess
import time
from pathlib import Path

from modeldisk import ModelDisk
from pooled.host import Guest, Host, file_node
from tracefile import MiB, PROGRAMS, Request, load_trace

STEPS = 32
LEAST = 4 * MiB

Load = list[list[Request]]      # a guest's, for each phase


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('traces', nargs='+', type=Path, metavar='TRACE',
                        help='one for each busy guest')
    parser.add_argument('--idle', type=int, default=4, metavar='GUESTS',
                        help='that are never busy (default: 4)')
    parser.add_argument('--swap', action='store_true',
                        help='then as many of the idle ones play the traces, '
                        'and the busy ones are idle')
    parser.add_argument('--ssd', type=int, default=384, metavar='MIB')
    parser.add_argument('--requests', type=int, default=100000,
                        help='from the start of each trace (default: 100000)')
    parser.add_argument('--seconds', type=float, default=30,
                        help='the least that a phase takes (default: 30)')
    parser.add_argument('--split', action='append',
                        choices=('equal', 'best', 'pool'),
                        help='run only this (default: all)')


def search(loads: list[Load], ssd: int, folder: Path) -> list[int]:
    step = (ssd - LEAST * len(loads)) // STEPS
    sizes = [LEAST + step * n for n in range(STEPS + 1)]
    curves: dict[tuple[Request, ...], list[float]] = {(): [0] * len(sizes)}
    best: dict[int, tuple[float, list[int]]] = {0: (0, [])}

    for load in loads:
        requests = tuple(itertools.chain(*load))
        if requests not in curves:
            path = folder / 'trace.csv'
            path.write_text('op,offset,length\n' + ''.join(
                f'{op},{at},{length}\n' for op, at, length in requests))
            rows = csv.DictReader(subprocess.check_output(
                [PROGRAMS / 'qemu-hybrid-replay', '--csv', '--size',
                 ','.join(map(str, sizes)), path], text=True).splitlines())
            curves[requests] = [float(row['disk_seconds']) for row in rows
                                if row['rule'] != 'none']
        curve = curves[requests]
        best = {used: min((best[used - n][0] + curve[n],
                           best[used - n][1] + [sizes[n]])
                          for n in range(used + 1) if used - n in best)
                for used in range(STEPS + 1)}
    return min(best.values())[1]


def start(host: Host, number: int, load: Load,
          tier_size: int | None) -> tuple[Guest, ModelDisk]:
    end = max((at + length for phase in load for _, at, length in phase),
              default=MiB)
    disk = host.enter_context(ModelDisk(
        PROGRAMS, host.folder / f'slow{number}', host.folder / f'view{number}',
        wait=False))
    with (disk.folder / 'base').open('wb') as base:
        base.truncate(-(-end // MiB) * MiB)
    image = disk.path / f'vm{number}'
    tier = str(host.ssd / image.name).replace(',', ',,')
    subprocess.run([PROGRAMS / 'qemu-img', 'create', '-q', '-f', 'hybrid',
                    '-b', 'base', '-F', 'raw', '-o', f'fast_file={tier}' +
                    (f',fast_size={tier_size}' if tier_size else ''), image],
                   check=True)
    return host.start(image, {
        'file': file_node(image, True),
        'backing': {'driver': 'raw',
                    'file': file_node(disk.path / 'base', True)}}), disk


def play(guests: list[Guest], phase: Load, seconds: float) -> None:
    begin = time.monotonic()
    merged = heapq.merge(*([(n / len(requests), guest, request)
                            for n, request in enumerate(requests)]
                           for guest, requests in enumerate(phase)))
    for number, (part, guest, (op, offset, length)) in enumerate(merged, 1):
        if (wait := begin + part * seconds - time.monotonic()) > 0.01:
            time.sleep(wait)
        disk = guests[guest].disk
        if op == 'R':
            disk.pread(length, offset)
        elif op == 'W':
            disk.pwrite(number.to_bytes(8, 'little') * (length // 8), offset)
        else:
            disk.flush()


def measure(name: str, loads: list[Load], sizes: list[int] | None,
            args: argparse.Namespace, folder: Path) -> float:
    with Host(folder / name, args.ssd * MiB) as host:
        if not sizes:
            host.tool('pool', host.ssd, '--size', 'auto')
        started = [start(host, number, load, sizes[number] if sizes else None)
                   for number, load in enumerate(loads)]
        guests = [guest for guest, _ in started]
        before = sum(disk.stats()['busy-us'] for _, disk in started)
        held = []
        for phase in zip(*loads):
            play(guests, list(phase), args.seconds)
            held.append(' '.join(
                str((host.ssd / f'vm{number}').stat().st_blocks // 2048)
                for number in range(len(guests))))
        for guest in guests:
            guest.write_back()
        seconds = (sum(disk.stats()['busy-us'] for _, disk in started) -
                   before) / 1e6
        states = [guest.monitor.status() for guest in guests]
    reads = sum(s['home']['reads'] + s['base']['reads'] for s in states)
    written = sum(s['tiers'][0]['written-bytes'] for s in states)
    print(f'| {name} | {"; then ".join(held)} | {reads:,} '
          f'| {written / MiB:,.0f} MiB | {seconds:,.0f} s |', flush=True)
    return seconds


def run(args: argparse.Namespace, folder: Path) -> None:
    busy = [load_trace(path, True)[:args.requests] for path in args.traces]
    if args.swap and args.idle < len(busy):
        raise OSError('--swap needs an idle guest for each trace')
    loads: list[Load] = [[requests] for requests in busy]
    loads += [[[]] for _ in range(args.idle)]
    if args.swap:
        for number, load in enumerate(loads):
            load.append(busy[number - len(busy)]
                        if len(busy) <= number < 2 * len(busy) else [])

    print('| split | MiB that each guest holds | slow reads | SSD written '
          '| modelled disk time |\n| --- | --- | ---: | ---: | ---: |')
    ssd, times = args.ssd * MiB, {}
    for name in args.split or ('equal', 'best', 'pool'):
        sizes = (None if name == 'pool' else
                 search(loads, ssd, folder) if name == 'best' else
                 [ssd // len(loads)] * len(loads))
        times[name] = measure(name, loads, sizes, args, folder)
    for name in 'equal', 'best':
        if name in times and 'pool' in times:
            print(f'\npool / {name}: {times["pool"] / times[name]:.2f}')
