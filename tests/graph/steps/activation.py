# SPDX-License-Identifier: GPL-2.0-or-later
"""Inactivating and activating, as in a migration, and refusals of both."""

import contextlib
import time

from qemu import Failure
from rig import step


def activity(rig, active):
    return {'node-name': rig.top.node, 'active': active}


def inactivate(rig):
    # With a write in flight, QEMU fails an assertion for any format: it takes
    # the permission away without a drain.
    rig.guest.detach()
    rig.qemu.call('blockdev-set-active', activity(rig, False))
    rig.disk.flushed()


@contextlib.contextmanager
def inactive_spell(rig, rng):
    """No file may change, even on closing.  The guest goes on afterwards."""
    def stamps():
        return {path.name: path.stat().st_mtime_ns
                for path in rig.host.images.iterdir()}

    before = stamps()
    time.sleep(rng.choice([0, 0.01, 0.12]))
    yield
    if closed := rng.random() < 0.5:
        rig.close()
    if changed := before.items() ^ stamps().items():
        raise Failure(f'{min(changed)[0]} changed while it was inactive')
    if closed:
        rig.open(rng)
    else:
        rig.attach()


@step(3, bears_errors=True)
def refused_inactivation(rig, rng):
    with rig.guest.busy(rng):
        # qcow2 would write its caches without their lock, and lose a change.
        if rig.driver == 'qcow2':
            rig.guest.finish()
        rig.qemu.must_refuse('blockdev-set-active', activity(rig, False),
                             'not permitted')


@step(2)
def inactive_for_a_while(rig, rng):
    rig.guest.work(rng)
    inactivate(rig)
    with inactive_spell(rig, rng):
        pass


# qcow2 gives a node up for good after an error in activating it.
@step(1, hybrid_only=True, bears_errors=True)
def inactive_and_back(rig, rng):
    try:
        inactivate(rig)
    finally:
        rig.insist('blockdev-set-active', activity(rig, True))
        rig.attach()


@step(1.5)
def hand_over_and_back(rig, rng):
    rig.wait_until_lower_layers_are_frozen()
    other = rig.chain.unopened_twin()
    rig.guest.flush()
    other.open(rig.qemu, rng, {'active': False})
    rig.guest.work(rng)
    inactivate(rig)
    rig.guest.attach(rig.qemu, other.top.node)
    rig.guest.work(rng)
    rig.guest.work(rng)
    rig.guest.detach()
    rig.qemu.call('blockdev-set-active',
                  {'node-name': other.top.node, 'active': False})
    rig.attach()
    with rig.guest.busy(rng):
        other.close(rig.qemu)


@step(2)
def refused_activation(rig, rng):
    """The driver has its turn, and then two writers turn out to clash."""
    # Only the top is inactive after the refusal.
    rig.wait_until_lower_layers_are_frozen()
    inactivate(rig)
    rig.attach(options={'allow-inactive': True})
    rig.qemu.call('device_add', {'driver': 'scsi-hd', 'id': 'rival',
                                 'drive': rig.top.node})
    for _ in range(rng.randint(1, 2)):
        rig.qemu.must_refuse('blockdev-set-active', activity(rig, True),
                             'Permission conflict')
    with inactive_spell(rig, rng):
        rig.guest.detach()
        rig.qemu.call('device_del', {'id': 'rival'})
        rig.qemu.wait_for_event('DEVICE_DELETED', lambda data: True)
