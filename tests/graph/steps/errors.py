# SPDX-License-Identifier: GPL-2.0-or-later
"""A file that fails a few requests, while other steps are taken."""

import contextlib
import errno

from rig import MOST_ERRORS, StillRefused, need, step


def with_failing_file(rig, rng, kinds):
    """Take some steps, and return a function that mends the file."""
    gates = [(layer, child) for layer in rig.chain.layers
             for child in layer.gates]
    layer, child = rng.choice(need(gates))
    gate, healthy = layer.gates[child]
    rules = [{'event': 'none', 'once': True, 'iotype': rng.choice(kinds),
              'errno': rng.choice([errno.EIO, errno.ENOSPC])}
             for _ in range(rng.randint(1, MOST_ERRORS))]
    options = layer.add_filter(rig.qemu, healthy, rules)
    failing = options['node-name']
    # The gate's nodes are deleted from the end of this list.
    layer.own_nodes.remove(failing)
    layer.own_nodes.insert(layer.own_nodes.index(gate), failing)

    def gate_to(node, *others):
        return {'options': [{'driver': 'raw', 'node-name': gate, 'file': node,
                             'discard': 'unmap'}, *others]}

    def mend():
        if gate in layer.own_nodes:
            rig.insist('blockdev-reopen', gate_to(healthy))
            layer.delete_node(rig.qemu, failing)

    rig.guest.expects_errors = True
    rig.qemu.call('blockdev-reopen', gate_to(failing, options))
    rig.meanwhile(rng, lambda kind: kind.bears_errors, least=1)
    rig.guest.work(rng)
    return mend


@step(5)
def reads_and_writes_fail(rig, rng):
    mend = with_failing_file(rig, rng, ['read', 'write', 'write'])
    mend()
    rig.guest.expects_errors = False


@step(0.7)
def syncs_fail(rig, rng):
    """The manual's advice for this is to treat it as a power cut."""
    with contextlib.suppress(StillRefused):
        with_failing_file(rig, rng, ['flush'])
    rig.restart(rng, kill=True)
