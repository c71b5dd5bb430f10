# SPDX-License-Identifier: GPL-2.0-or-later
"""What only hybrid has: changes to the tiers, and orders to the mover."""

from pathlib import Path

from chain import new_name, slowed
from guest import KiB, MiB
from qemu import Failure, wait_until
from rig import need, step
from steps.jobs import lower_layers
from steps.running import lagging_iothread, move_to_iothread

FAST_TIERS = ('ram', 'fast', 'warm')
TIERS = (*FAST_TIERS, 'archive')


def status(rig, layer):
    return rig.qemu.call('query-hybrid', {'node-name': layer.node})


def tiers(rig, layer):
    return {tier['name']: tier for tier in status(rig, layer)['tiers']}


def active_tier(rig, rng, names=TIERS):
    return rng.choice(need([tier for name, tier in tiers(rig, rig.top).items()
                            if name in names and tier['state'] == 'active']))


def order(rig, rng, command, arguments):
    rig.under_load(rng, command, {'node-name': rig.top.node, **arguments})


def perhaps_wait(rig, rng, condition, what):
    """Otherwise the work goes on under the steps that follow."""
    if rng.random() < 0.4 and not rig.guest.expects_errors:
        wait_until(condition, what)


def some_range(rig, rng, length):
    return {'offset': rng.randrange(0, len(rig.disk) - length, 4 * KiB),
            'length': length}


@step(3, hybrid_only=True, light=True)
def add_tier(rig, rng):
    name = rng.choice(TIERS)
    need(name not in tiers(rig, rig.top))
    path = rig.host.images / new_name(name)
    order(rig, rng, 'hybrid-tier-add', {
        'tier': name, 'filename': str(path),
        'size': (16 if name == 'archive' else 4) * MiB})
    if name == 'fast':
        rig.top.fast_path = path


@step(2, hybrid_only=True, light=True)
def remove_tier(rig, rng):
    name = active_tier(rig, rng)['name']
    if name == 'fast':
        rig.top.fast_path = None
    order(rig, rng, 'hybrid-tier-remove',
          {'tier': name, 'delete': rng.random() < 0.5})
    perhaps_wait(rig, rng, lambda: name not in tiers(rig, rig.top),
                 'the tier is removed')


@step(2, hybrid_only=True, light=True)
def resize_tier(rig, rng):
    name = active_tier(rig, rng, FAST_TIERS)['name']
    size = rng.choice([4, 5, 8]) * MiB
    order(rig, rng, 'hybrid-tier-resize', {'tier': name, 'size': size})
    perhaps_wait(rig, rng, lambda: tiers(rig, rig.top)[name]['size'] == size,
                 'the tier has its new size')


@step(2, hybrid_only=True, light=True)
def float_tier(rig, rng):
    """The folder becomes a pool, whose budget jumps."""
    folder = Path(active_tier(rig, rng, ['fast']).get('file', '')).parent
    need(folder == rig.host.images)
    (folder / '.qemu-hybrid-fast').touch()
    (folder / '.qemu-hybrid-budget').write_text(
        str(rng.choice([1, 12 * MiB, 64 * MiB])))
    order(rig, rng, 'hybrid-tier-resize', {'tier': 'fast'})


@step(1, hybrid_only=True)
def move_tier(rig, rng):
    tier = active_tier(rig, rng)
    need(tier['name'] not in rig.top.gates)
    path = Path(tier['file']).rename(rig.host.images / new_name('moved'))
    rig.guest.work(rng)
    order(rig, rng, 'hybrid-tier-move',
          {'tier': tier['name'], 'filename': str(path)})
    if tier['name'] == 'fast':
        rig.top.fast_path = path


def write_back(rig, rng, layer):
    rig.under_load(rng, 'hybrid-writeback', {'node-name': layer.node})
    if layer is rig.top:
        # The last write may have come after the command had done its work.
        rig.qemu.call('hybrid-writeback', {'node-name': layer.node})
    perhaps_wait(rig, rng, lambda: not any(
        tier['dirty-bytes'] for tier in tiers(rig, layer).values()),
        'nothing is dirty')


@step(1.5, hybrid_only=True, light=True)
def write_back_top(rig, rng):
    write_back(rig, rng, rig.top)


@step(1.5, hybrid_only=True)
def write_back_frozen_layer(rig, rng):
    layer = rng.choice(lower_layers(rig, rng))
    need(not layer.shared)
    write_back(rig, rng, layer)


@step(3, hybrid_only=True, light=True)
def give_the_mover_work(rig, rng):
    active_tier(rig, rng, FAST_TIERS)
    order(rig, rng, *rng.choice([
        ('hybrid-promote', some_range(rig, rng, MiB)),
        ('hybrid-promote', some_range(rig, rng, MiB)),
        ('hybrid-demote', some_range(rig, rng, MiB)),
        ('hybrid-pin', some_range(rig, rng, 128 * KiB)),
        ('hybrid-compact', {}),
        ('hybrid-set-write-mode',
         {'write-mode': rng.choice(['writeback', 'writethrough'])})]))


@step(1.5, hybrid_only=True)
def change_iothread_under_the_mover(rig, rng):
    active_tier(rig, rng, FAST_TIERS)
    move_to_iothread(rig, rng, True)
    rig.qemu.call('hybrid-promote', {'node-name': rig.top.node,
                                     **some_range(rig, rng, 3 * MiB // 2)})
    with lagging_iothread(rig):
        move_to_iothread(rig, rng, False)


@step(1, hybrid_only=True)
def base_opens_slowly(rig, rng):
    """QEMU attaches it only after the open, and its copies must be kept."""
    top, base = rig.top, need(rig.chain.base)
    need(rig.chain.layers == [top] and not top.options['mover-paused'] and
         tiers(rig, top).keys() == {'fast'})
    active_tier(rig, rng)
    for command, length in ('hybrid-pin', 64), ('hybrid-promote', 512):
        rig.qemu.call(command, {'node-name': top.node,
                                **some_range(rig, rng, length * KiB)})
    wait_until(lambda: not status(rig, top)['pending-bytes'],
               'the range is promoted')
    before = tiers(rig, top)['fast']['base-bytes']
    rig.close()
    slow = slowed({'driver': 'file'}, 150, once=True)
    top.open(rig.qemu, rng, {'driver': base.driver, 'file': slow}, False)
    rig.attach()
    after = tiers(rig, top)['fast']['base-bytes']
    if after < before:
        raise Failure(f'copies of the base fell from {before} to {after}')
    rig.guest.detach()
    top.close(rig.qemu)
    rig.open(rng)
