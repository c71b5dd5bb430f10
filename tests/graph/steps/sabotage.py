# SPDX-License-Identifier: GPL-2.0-or-later
"""Faults of our own making, which the test has to notice.  Never drawn."""

import nbd
from guest import NOISE, Export
from rig import step

WRITE = nbd.Request(nbd.WRITE, 4096, 512, NOISE[:512])


@step(0)
def write_behind_the_guests_back(rig, rng):
    export = Export(rig.qemu, 'other', rig.top.node, {'writable': True})
    export.client.send(WRITE)
    export.client.receive()
    export.delete()


@step(0)
def lose_a_flushed_write(rig, rng):
    before = {path: path.read_bytes() for path in rig.host.images.iterdir()}
    rig.guest.start([WRITE])
    rig.guest.finish()
    rig.guest.flush()
    rig.qemu.kill()
    for path, data in before.items():
        path.write_bytes(data)
    rig.restart(rng, kill=True)
