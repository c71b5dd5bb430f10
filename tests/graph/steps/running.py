# SPDX-License-Identifier: GPL-2.0-or-later
"""Working, resizing, changing threads, stopping and starting again."""

import contextlib
import fcntl
import os
import struct
import time

import nbd
from chain import new_name
from guest import KiB, MiB, random_range
from rig import step


@step(4, light=True)
def work(rig, rng):
    for _ in range(rng.randint(1, 3)):
        rig.guest.work(rng)


@step(2, light=True)
def flush(rig, rng):
    rig.guest.work(rng)
    rig.guest.flush()


@step(1, light=True)
def idle(rig, rng):
    time.sleep(rng.choice([0.005, 0.02, 0.12]))


@step(1, light=True)
def reboot(rig, rng):
    """It reads as firmware does, so that a recording begins."""
    for offset, length in (0, 512), *((64 * KiB * n, 60 * KiB) for n
                                      in rng.sample(range(1, 16), 10)):
        rig.guest.start([nbd.Request(nbd.READ, offset, length)])
        rig.guest.finish()


@step(1, light=True)
def neighbour(rig, rng):
    """Another guest misses on the same disk, for a moment."""
    board = os.open('/dev/shm', os.O_RDONLY)
    until_ms = int(time.monotonic() * 1000) + 80
    fcntl.fcntl(board, fcntl.F_OFD_SETLK,
                struct.pack('hhqqi4x', fcntl.F_RDLCK, 0, 0, until_ms, 0))
    try:
        rig.guest.work(rng)
        time.sleep(0.02)
    finally:
        os.close(board)


@contextlib.contextmanager
def lagging_iothread(rig):
    """As on a busy host: it runs only when the main thread has to wait."""
    thread, = rig.qemu.call('query-iothreads')
    cores = os.sched_getaffinity(0)
    for task in rig.qemu.pid, thread['thread-id']:
        os.sched_setaffinity(task, [min(cores)])
    os.sched_setscheduler(thread['thread-id'], os.SCHED_IDLE,
                          os.sched_param(0))
    yield
    os.sched_setaffinity(rig.qemu.pid, cores)


def move_to_iothread(rig, rng, wanted):
    old, new = rig.iothread, None
    if wanted:
        new = new_name('iothread')
        rig.qemu.call('object-add', {'qom-type': 'iothread', 'id': new,
                                     'poll-max-ns': 0})
    with rig.guest.busy(rng):
        rig.qemu.call('x-blockdev-set-iothread', {
            'node-name': rig.top.node, 'iothread': new, 'force': True})
        rig.iothread = new
        if old:
            for layer in rig.chain.layers:
                if 'fast' in layer.gates:
                    layer.delete_unused_nodes(rig.qemu)
            rig.qemu.call('object-del', {'id': old})


@step(4, light=True)
def change_iothread(rig, rng):
    move_to_iothread(rig, rng, rng.random() < 0.6 or not rig.iothread)


@step(2)
def resize(rig, rng):
    # Whole clusters: qcow2 keeps the rest of one, and shows it on growing.
    size = rng.randrange(2 * MiB, 6 * MiB, 64 * KiB)

    def through_device(command):
        rig.qemu.monitor_command(f'qemu-io -d disk "{command}"')

    # An NBD export forbids it, so here the writes come from a device.
    rig.guest.detach()
    rig.qemu.call('device_add', {'driver': 'scsi-hd', 'id': 'disk',
                                 'drive': rig.top.node})
    offset, length = random_range(rng, min(size, len(rig.disk)))
    pattern = rng.randrange(1, 256)
    through_device(f'aio_write -q -P {pattern} {offset} {length}')
    rig.qemu.call('block_resize', {'node-name': rig.top.node, 'size': size})
    through_device('aio_flush')
    rig.qemu.call('device_del', {'id': 'disk'})
    rig.qemu.wait_for_event('DEVICE_DELETED', lambda data: True)

    rig.disk.written(offset, bytes([pattern]) * length)
    rig.disk.resized(size)
    rig.top.size = size
    rig.attach()
    rig.guest.flush()


@step(1)
def read_beside_the_writer(rig, rng):
    rig.guest.flush()
    rig.verify_from_files({'force-share': True})


@step(2)
def close_and_open(rig, rng):
    rig.close()
    rig.open(rng)


@step(0.4)
def quit_and_start(rig, rng):
    rig.guest.start_random(rng)
    rig.restart(rng, kill=False)


@step(1.2)
def kill_and_start(rig, rng):
    rig.guest.start_random(rng)
    rig.restart(rng, kill=True)


@step(1)
def rename_home(rig, rng):
    with rig.guest.busy(rng):
        rig.top.path = rig.top.path.rename(rig.host.images / new_name('moved'))
    rig.meanwhile(rng, least=1)
    # QEMU opens a file again by its old name when its permissions change.
    close_and_open(rig, rng)
