# SPDX-License-Identifier: GPL-2.0-or-later
"""The guest: random requests through an NBD export, held against the model."""

import contextlib
import random

import nbd
from model import SECTOR
from nbd import Request
from qemu import Failure

KiB, MiB = 1 << 10, 1 << 20
NOISE = random.Random(0).randbytes(4 * MiB)

WEIGHTS = {nbd.WRITE: 10, nbd.READ: 4, nbd.WRITE_ZEROES: 2, nbd.TRIM: 0.3,
           nbd.FLUSH: 1.5}
LENGTHS = (512, 512, 1536, 4 * KiB, 4 * KiB, 8 * KiB, 20 * KiB, 64 * KiB,
           300 * KiB)

# A drain waits for replies, which must fit the socket while nobody reads it.
LONGEST_READ = 16 * KiB


def random_range(rng, size, longest=MiB):
    length = min(rng.choice(LENGTHS), longest)
    # Half of them meet again, around the first border between extents.
    low, high = rng.choice([(0, size), (MiB - 200 * KiB, MiB + 200 * KiB)])
    return rng.randrange(low, high - length + 1,
                         rng.choice([SECTOR, 4 * KiB])), length


def random_requests(rng, size, writable):
    """A few that do not overlap, so that their order does not matter."""
    requests = []
    for command in rng.choices(list(WEIGHTS), list(WEIGHTS.values()),
                               k=rng.randint(2, 7)):
        if not writable:
            command = nbd.READ
        short = command in (nbd.READ, nbd.TRIM)
        offset, length = random_range(rng, size,
                                      LONGEST_READ if short else MiB)
        start = rng.randrange(len(NOISE) - length)
        flags = rng.choice([0, nbd.FLAG_NO_HOLE])
        if command == nbd.FLUSH:
            requests.append(Request(command))
        elif all(offset + length <= other.offset or
                 other.offset + other.length <= offset for other in requests):
            requests.append(Request(
                command, offset, length,
                NOISE[start:start + length] if command == nbd.WRITE else b'',
                flags if command == nbd.WRITE_ZEROES else 0))
    return requests


class Export:
    def __init__(self, qemu, name, node, options):
        self.qemu = qemu
        self.name = name
        qemu.call('block-export-add', {'type': 'nbd', 'id': name, 'name': name,
                                       'node-name': node, **options})
        self.client = nbd.Client(qemu.nbd_path, name)

    def read_and_check(self, disk):
        if self.client.size != len(disk):
            raise Failure(f'the disk has {self.client.size} bytes, and not '
                          f'{len(disk)}')
        self.client.send(Request(nbd.READ, 0, len(disk)))
        _, error, data = self.client.receive()
        if error:
            raise Failure(f'reading the whole disk gave error {error}')
        disk.check(0, data)
        return data

    def delete(self):
        self.client.close()
        self.qemu.call('block-export-del', {'id': self.name, 'mode': 'hard'})
        self.qemu.wait_for_event('BLOCK_EXPORT_DELETED',
                                 lambda data: data['id'] == self.name)


class Guest:
    def __init__(self, disk, log, counts):
        self.disk = disk
        self.log = log
        self.counts = counts
        self.export = None
        self.writable = False
        self.expects_errors = False
        self.covered_by_flush = 0

    def attach(self, qemu, node, writable=True, options=()):
        self.detach()
        self.export = Export(qemu, 'guest', node,
                             {'writable': writable, **dict(options)})
        self.writable = writable

    def detach(self):
        if self.export:
            self.export.delete()
            self.export = None

    def start(self, requests):
        self.log('guest: ' + ', '.join(map(str, requests)))
        client = self.export.client
        self.disk.remember()
        self.covered_by_flush = len(self.disk.unflushed)
        # The server refuses this at once, having started all before it.
        marker = Request(nbd.READ, client.size, SECTOR)
        client.send(*requests, marker)
        while (reply := client.receive())[0] is not marker:
            self.account(*reply)

    def finish(self):
        while self.export.client.in_flight:
            self.account(*self.export.client.receive())

    def account(self, request, error, data):
        if error and not self.expects_errors:
            raise Failure(f'the guest got error {error} for {request}')
        if error:
            self.counts['requests that failed'] += 1
            self.may_have_happened(request)
        elif request.command == nbd.READ:
            self.disk.check(request.offset, data)
        elif request.command == nbd.FLUSH:
            self.disk.flushed(self.covered_by_flush)
            self.covered_by_flush = 0
        elif request.command == nbd.TRIM:
            self.disk.trimmed(request.offset, request.length)
        else:
            self.disk.written(request.offset,
                              request.data or bytes(request.length))

    def may_have_happened(self, request):
        if request.command == nbd.TRIM:
            self.disk.trimmed(request.offset, request.length)
        elif request.command in (nbd.WRITE, nbd.WRITE_ZEROES):
            self.disk.perhaps_written(request.offset,
                                      request.data or bytes(request.length))

    def start_random(self, rng):
        self.start(random_requests(rng, len(self.disk), self.writable))

    def work(self, rng):
        self.start_random(rng)
        self.finish()

    @contextlib.contextmanager
    def busy(self, rng):
        self.start_random(rng)
        self.counts['commands under load'] += 1
        self.counts['commands with requests in flight'] += bool(
            self.export.client.in_flight)
        try:
            yield
        except Failure:
            self.finish()
            raise
        self.finish()

    def flush(self):
        self.start([Request(nbd.FLUSH)])
        self.finish()

    def verify(self):
        return self.export.read_and_check(self.disk)

    def lose_connection(self):
        if self.export:
            for request in self.export.client.in_flight.values():
                self.may_have_happened(request)
            self.export.client.close()
            self.export = None
