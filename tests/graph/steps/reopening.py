# SPDX-License-Identifier: GPL-2.0-or-later
"""blockdev-reopen: options, read-only and back, other children."""

from chain import Base, random_tuning
from qemu import Refused
from rig import need, step
from steps.jobs import lower_layers


def reopenable(layer):
    # After blockdev-reopen has named force-share, QEMU refuses every reopen.
    need(not layer.shared)
    return layer


def request(rig, layer, changes):
    return {**layer.options, 'backing': rig.chain.node_below(layer), **changes}


def reopen(rig, rng, layer, changes, *others):
    rig.under_load(rng, 'blockdev-reopen',
                   {'options': [request(rig, layer, changes), *others]})
    layer.options |= changes


@step(2, bears_errors=True)
def change_options(rig, rng):
    reopen(rig, rng, reopenable(rng.choice(rig.chain.layers)),
           random_tuning(rng, rig.driver))


@step(2, bears_errors=True)
def read_only_and_back(rig, rng):
    reopenable(rig.top)
    rig.guest.work(rng)
    rig.attach(writable=False)
    try:
        reopen(rig, rng, rig.top, {'read-only': True})
        rig.disk.flushed()
        rig.guest.work(rng)
        reopen(rig, rng, rig.top, {'read-only': False})
    except Refused:
        rig.insist('blockdev-reopen', {
            'options': [request(rig, rig.top, {'read-only': False})]})
        rig.top.options['read-only'] = False
        rig.attach()
        raise
    rig.attach()


@step(1.5)
def thaw_and_freeze_lower_layer(rig, rng):
    layer = reopenable(rng.choice(lower_layers(rig, rng)))
    reopen(rig, rng, layer, {'read-only': False})
    rig.meanwhile(rng)
    reopen(rig, rng, layer, {'read-only': True})


@step(1.5, bears_errors=True)
def read_only_under_a_writer(rig, rng):
    rig.refused_under_load(rng, 'blockdev-reopen', {
        'options': [request(rig, reopenable(rig.top), {'read-only': True})]},
        'cannot support read-write users')


@step(2, bears_errors=True)
def reopen_fails_at_another_node(rig, rng):
    layer = reopenable(rng.choice(rig.chain.layers))
    changes = {'read-only': rng.random() < 0.5,
               **random_tuning(rng, rig.driver)}
    rig.refused_under_load(rng, 'blockdev-reopen', {'options': [
        request(rig, layer, changes),
        {'driver': 'null-co', 'node-name': 'bystander', 'size': 512}]},
        "option 'size'")


@step(1.5)
def replace_file_child(rig, rng):
    layer = reopenable(rng.choice(rig.chain.layers))
    old = layer.options['file']
    need(old in layer.own_nodes)
    new = layer.add_filter(rig.qemu, old, [])
    reopen(rig, rng, layer, {'file': new['node-name']}, new)
    rig.meanwhile(rng)
    reopen(rig, rng, layer, {'file': old})
    layer.delete_node(rig.qemu, new['node-name'])


@step(1)
def replace_base(rig, rng):
    old = need(rig.chain.base)
    reopenable(rig.chain.layers[0])
    rig.chain.base = Base(old.path)
    rig.chain.base.open(rig.qemu, rng)
    reopen(rig, rng, rig.chain.layers[0], {})
    old.close(rig.qemu)
