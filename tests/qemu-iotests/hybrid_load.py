# SPDX-License-Identifier: GPL-2.0-or-later
"""A disk with known contents, and a client that keeps changing it."""

import contextlib
import os
import random
import threading

import iotests
import hybrid_lib
from hybrid_lib import BLOCK, wait_until


def text(size, seed=0):
    """Data that compresses to about half."""
    return hybrid_lib.noise(size // 2, seed).hex().encode()


def usage(path):
    return os.stat(path).st_blocks * 512


class Client(threading.Thread):
    """Writes, zeroes, discards, flushes, and checks what it reads."""

    def __init__(self, daemon, contents, start, end):
        super().__init__()
        self.io = daemon.connect()
        self.contents = contents
        self.range = start, end
        self.random = random.Random(1)
        self.requests = 0
        self.stopping = False
        self.error = None

    def request(self):
        rng = self.random
        unit = rng.choice([512, BLOCK, BLOCK, BLOCK])
        length = unit * rng.choice([1, 1, 1, 2, 5, 16])
        offset = rng.randrange(self.range[0], self.range[1] - length, unit)
        part = slice(offset, offset + length)
        action = rng.random()
        if action < 0.6:
            self.contents[part] = rng.randbytes(length)
            self.io.pwrite(self.contents[part], offset)
        elif action < 0.66 and unit == BLOCK:
            self.contents[part] = bytes(length)
            rng.choice([self.io.trim, self.io.zero])(length, offset)
        elif action < 0.67:
            self.io.flush()
        elif self.io.pread(length, offset) != self.contents[part]:
            raise AssertionError(f'wrong data in {length} bytes at {offset}')

    def run(self):
        try:
            while not self.stopping:
                self.request()
                self.requests += 1
            self.io.flush()
            self.io.shutdown()
        except Exception as error:  # pylint: disable=broad-except
            self.error = error

    def run_for(self, requests):
        goal = self.requests + requests
        wait_until(lambda: self.requests >= goal or self.error, 'the client')


class TestCase(hybrid_lib.TestCase):
    """`image` should read as `contents`, and `disk` is its daemon."""

    image = disk = contents = None

    def make(self, size, **options):
        self.image = self.create(size, **options)
        self.contents = bytearray(size)

    def start(self, options=None, node=None, **daemon_args):
        self.disk = self.serve(node or self.image, options, **daemon_args)

    def put(self, offset, data):
        self.disk.write(offset, data)
        self.contents[offset:offset + len(data)] = data

    def trim(self, offset, length):
        self.disk.io.trim(length, offset)
        self.contents[offset:offset + length] = bytes(length)

    def tiers(self):
        return {tier['name']: tier for tier in self.disk.status()['tiers']}

    @contextlib.contextmanager
    def load(self, start=0, end=None):
        client = Client(self.disk, self.contents, start,
                        end or len(self.contents))
        client.start()
        try:
            client.run_for(200)
            yield client
            client.run_for(200)
        finally:
            client.stopping = True
            client.join()
        if client.error:
            raise client.error

    def refused(self, message, command, arguments):
        reply = self.disk.qmp(command, arguments)
        self.assertIn(message, reply.get('error', {}).get('desc', 'success'))

    def verify(self):
        self.assert_same(self.disk.read(0, len(self.contents)), self.contents)

    def verify_stopped(self):
        iotests.qemu_img('check', self.image)
        iotests.qemu_img('compare', '-F', 'raw', self.image,
                         self.raw_file('expected', self.contents))

    def finish(self, crash=False):
        """The contents are right, and stay so after a close or a kill."""
        self.verify()
        if crash:
            self.disk.io.flush()
            self.disk.kill()
        else:
            self.disk.stop()
        self.verify_stopped()
