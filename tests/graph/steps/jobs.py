# SPDX-License-Identifier: GPL-2.0-or-later
"""External snapshots, and the block jobs that reshape a chain."""

from guest import KiB
from qemu import Refused
from rig import need, step

MOST_LAYERS = 4


def new_overlay(rig, rng):
    need(len(rig.chain.layers) < MOST_LAYERS)
    overlay = rig.create_layer(rng, rig.top)
    overlay.open(rig.qemu, rng, None, False)
    return overlay, {'type': 'blockdev-snapshot',
                     'data': {'node': rig.top.node, 'overlay': overlay.node}}


@step(2.5, bears_errors=True)
def snapshot(rig, rng):
    overlay, action = new_overlay(rig, rng)
    with rig.held_in_its_thread():
        try:
            rig.under_load(rng, 'transaction', {'actions': [action]})
        except Refused:
            overlay.close(rig.qemu)
            raise
        rig.top.options['read-only'] = True
        rig.chain.layers.append(overlay)


@step(1, bears_errors=True)
def aborted_snapshot(rig, rng):
    overlay, action = new_overlay(rig, rng)
    try:
        rig.refused_under_load(rng, 'transaction', {
            'actions': [action, {'type': 'abort', 'data': {}}]}, 'aborted')
    finally:
        overlay.close(rig.qemu)


def lower_layers(rig, rng, least=1):
    while len(rig.chain.layers) <= least:
        snapshot(rig, rng)
        rig.guest.work(rng)
    return rig.chain.layers[:-1]


class Killed(Exception):
    pass


def fits_in_a_job(kind):
    # QEMU refuses that for some jobs, and leaves others in the old thread.
    return kind.light and kind.name != 'change_iothread'


def run_job(rig, rng, command, arguments):
    """Return whether it completed; it may be cancelled, or QEMU killed."""
    qemu, job = rig.qemu, {'id': 'job'}
    ending = rng.choices(['complete', 'cancel', 'kill'], [20, 4, 1])[0]
    rig.under_load(rng, command, {
        'job-id': 'job', 'auto-finalize': False, 'auto-dismiss': False,
        'speed': 64 * KiB, **arguments})
    rig.meanwhile(rng, fits_in_a_job)
    with rig.guest.busy(rng):
        qemu.accepts('block-job-set-speed', {'device': 'job', 'speed': 0})
    if ending == 'kill':
        rig.guest.start_random(rng)
        rig.restart(rng, kill=True)
        raise Killed

    state = qemu.wait_for_job('ready', 'pending')
    if state == 'ready':
        rig.meanwhile(rng, fits_in_a_job)
    if state != 'concluded' and ending == 'cancel':
        # QEMU corrupts its heap if a mirror is cancelled under a write.
        qemu.accepts('job-cancel', job)
        state = qemu.wait_for_job()
    if state == 'ready':
        # From here until it is finalized, the job holds the guest's requests.
        rig.guest.start_random(rng)
        qemu.accepts('job-complete', job)
        state = qemu.wait_for_job('pending')
    elif state == 'pending':
        rig.guest.start_random(rng)
    if state == 'pending':
        qemu.accepts('job-finalize', job)
        qemu.wait_for_job()
    rig.guest.finish()
    error = qemu.dismiss_job()
    if error and ending != 'cancel':
        raise Refused(f'{command}: {error}')
    return not error


def reshape(rig, rng, command, arguments, dropped, target=None):
    """Run a job that takes images out of the chain, and may add a new top."""
    try:
        completed = run_job(rig, rng, command, arguments)
    except Killed:
        return
    if completed:
        rig.chain.drop(rig.qemu, dropped)
        rig.chain.layers += [target] if target else []
        rig.top.options['read-only'] = False
        # QEMU switches to a job's target without flushing it.
        rig.guest.flush()
        rig.guest.verify()
    elif target:
        target.close(rig.qemu)


def commit(rig, rng, top):
    layers = rig.chain.layers[:rig.chain.layers.index(top) + 1]
    base = rng.choice(layers[:-1])
    merged = layers[layers.index(base):]
    # Where a layer is longer than the one above, its end would show again.
    sizes = [layer.size for layer in merged]
    need(sizes == sorted(sizes))
    arguments = {'device': rig.top.node, 'top-node': top.node,
                 'base-node': base.node}
    if top is not rig.top:
        arguments['backing-file'] = str(base.path)
    top.shows_through = True
    base.size = top.size  # even if the job does not complete
    reshape(rig, rng, 'block-commit', arguments, merged[1:])


@step(3)
def commit_active(rig, rng):
    lower_layers(rig, rng)
    commit(rig, rng, rig.top)


@step(1)
def commit_into_shared_layer(rig, rng):
    lower_layers(rig, rng)
    rig.close()
    rig.open(rng, lower_options={'force-share': True})
    commit(rig, rng, rig.top)
    for _ in range(6):
        rig.guest.work(rng)


@step(1.5)
def commit_intermediate(rig, rng):
    commit(rig, rng, rng.choice(lower_layers(rig, rng, 2)[1:]))


@step(2)
def stream(rig, rng):
    layer = rng.choice(rig.chain.layers)
    below = need(rig.chain.images[:rig.chain.images.index(layer)])
    # Beyond a shorter layer below, the job's filter leaves reads unfilled.
    need(below[-1].size >= layer.size and not layer.shared)
    kept = rng.randrange(len(below))
    arguments = {'device': layer.node}
    if kept:
        arguments |= {'base-node': below[kept - 1].node,
                      'backing-file': str(below[kept - 1].path)}
    # QEMU asserts that the job's filter has not moved the chain.
    with rig.held_in_its_thread():
        reshape(rig, rng, 'block-stream', arguments, below[kept:])
    if layer is not rig.top:
        # QEMU means to do this, but leaves it writable.
        rig.qemu.call('blockdev-reopen', {'options': [
            {**layer.options, 'backing': rig.chain.node_below(layer)}]})


@step(2)
def mirror(rig, rng):
    backing = rng.choice([None, rig.chain.below(rig.top)])
    target = rig.create_layer(rng, backing)
    target.open(rig.qemu, rng, backing and backing.node, False)
    reshape(rig, rng, 'blockdev-mirror', {
        'device': rig.top.node, 'target': target.node,
        'sync': 'top' if backing else 'full',
        'copy-mode': rng.choice(['background', 'write-blocking'])},
        [rig.top] if backing else rig.chain.images, target)
