# SPDX-License-Identifier: GPL-2.0-or-later
"""Home without its fast tiers: after their loss, and as a copy."""

import shutil
from pathlib import Path

from chain import new_name, qemu_img
from qemu import Failure, wait_until
from rig import need, step
from steps.jobs import snapshot
from steps.tiers import FAST_TIERS, status, tiers


def read_image(rig, path):
    raw = rig.host.images / new_name('raw')
    qemu_img('convert', '-f', 'hybrid', path, raw)
    data = raw.read_bytes()
    raw.unlink()
    return data


def lacks_nothing(rig):
    return not status(rig, rig.top).get('recovery-point', {}).get('bytes')


@step(4, hybrid_only=True)
def lose_the_ssd(rig, rng):
    top = rig.top
    need('recovery-point' in status(rig, top))
    if rng.random() < 0.3 or top.shows_through:
        rig.qemu.call('hybrid-writeback', {'node-name': top.node})
        wait_until(lambda: lacks_nothing(rig), 'the point is the present')
    if status(rig, top).get('recovery-point', {}).get('bytes') == 0:
        rig.disk.forget_the_past()
    for _ in range(rng.randint(0, 3)):
        rig.guest.work(rng)
    rig.guest.start_random(rng)
    rig.end_qemu(kill=True)

    lost = [tier for tier in top.details().get('tiers', [])
            if tier['name'] in FAST_TIERS]
    for tier in lost:
        Path(tier['file']).unlink()
    if any(tier['needed'] for tier in lost):
        said = qemu_img('check', '-r', 'all', top.name_alone(salvage=True))
        if 'The disk goes back to' not in said.stderr:
            raise Failure(f'the salvage has no point: {said.stderr}')
        data = read_image(rig, top.path)
        rig.host.counts['salvages that lost writes'] += data != rig.disk.data
        rig.disk.went_back_to(data)

    for tier in lost:
        qemu_img('amend', '-o', f"{tier['name']}_file=", top.name_alone())
    top.fast_path = rig.host.images / new_name('fast')
    qemu_img('amend', '-o', f'fast_file={top.fast_path},fast_size=4M',
             top.name_alone())
    rig.start_again(rng)


def stops_as_one_file(rig):
    return (not rig.top.options['mover-paused'] and
            'archive' not in tiers(rig, rig.top) and
            rig.top.details()['epochs'])


def read_copy(rig, layer):
    copy = shutil.copy(layer.path, rig.host.images / new_name('copy'))
    data = read_image(rig, copy)
    copy.unlink()
    return data


@step(1.5, hybrid_only=True)
def copy_stopped_image(rig, rng):
    need(stops_as_one_file(rig))
    rig.guest.work(rng)
    rig.close()
    rig.disk.check(0, read_copy(rig, rig.top))
    rig.open(rng)


@step(1.5, hybrid_only=True)
def copy_frozen_layer(rig, rng):
    need(stops_as_one_file(rig))
    layer = rig.top
    rig.guest.work(rng)
    snapshot(rig, rng)
    before = layer.path.read_bytes()
    rig.wait_until_lower_layers_are_frozen()
    rig.disk.find_in_the_past(read_copy(rig, layer), depth=2)
    rig.guest.work(rng)
    if layer.path.read_bytes() != before:
        raise Failure('a frozen layer has changed')


@step(1, hybrid_only=True)
def switch_epochs(rig, rng):
    layer = rng.choice(rig.chain.layers)
    rig.guest.work(rng)
    rig.close()
    epochs = 'off' if layer.details()['epochs'] else 'on'
    qemu_img('amend', '-o', f'epochs={epochs}', layer.name_alone())
    rig.open(rng)
