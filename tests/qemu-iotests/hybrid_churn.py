# SPDX-License-Identifier: GPL-2.0-or-later
"""A client that keeps a disk busy, and knows what the disk must hold."""

import random
import time

import iotests
from hybrid_lib import BLOCK, EAGER, PAUSED, MiB, TestCase, noise


class Churn:
    """Random requests through `io`, which has libnbd's methods."""

    def __init__(self, io, contents, seed=1):
        self.io = io
        self.model = bytearray(contents)
        self.random = random.Random(seed)

    def _range(self):
        unit = self.random.choice((512, BLOCK, BLOCK, 16 * BLOCK))
        length = unit * self.random.randint(1, 4)
        # Half of the requests go to a hot spot, which earns a tier.
        end = self.random.choice((MiB, len(self.model)))
        return self.random.randrange(0, end - length + 1, unit), length

    def step(self):
        offset, length = self._range()
        choice = self.random.random()
        if choice < 0.55:
            data = self.random.randbytes(length)
            self.io.pwrite(data, offset)
            self.model[offset:offset + length] = data
        elif choice < 0.6:
            self.io.zero(length, offset)
            self.model[offset:offset + length] = bytes(length)
        elif choice < 0.62:
            self.io.flush()
        elif (
            self.io.pread(length, offset)
            != self.model[offset:offset + length]
        ):
            raise AssertionError(f'wrong data in {length} bytes at {offset}')

    def run(self, steps=120):
        for _ in range(steps):
            self.step()

    def until(self, condition, timeout=300):
        deadline = time.monotonic() + timeout
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError('the condition never came true')
            self.run(10)


class BusyTestCase(TestCase):
    """Images over a base, with a tier too small for them."""

    SIZE = 8 * MiB

    def overlay(self, name='vm.hyb', **options):
        """Returns a new image, and what it reads as."""
        contents = noise(self.SIZE, 7)
        self.raw_file('base.raw', contents)
        return (
            self.create(name=name, base='base.raw', fast='4M', **options),
            contents,
        )

    def busy(self, image, contents, options=None, **daemon_args):
        daemon = self.serve(image, {**EAGER, **(options or {})}, **daemon_args)
        churn = Churn(daemon.io, contents)
        churn.run()
        return daemon, churn

    def scribble(self, image, contents, seed=1):
        """Change an image, and leave dirty blocks on its tier."""
        daemon = self.serve(image, PAUSED)
        churn = Churn(daemon.io, contents, seed)
        churn.run()
        self.assertGreater(daemon.tier()['dirty-bytes'], 0)
        daemon.stop()
        return bytes(churn.model)

    def contents(self, image, image_format='hybrid'):
        out = self.path('contents.raw')
        iotests.qemu_img(
            'convert', '-f', image_format, '-O', 'raw', image, out
        )
        with open(out, 'rb') as file:
            return file.read()

    def assert_holds(self, image, expected):
        self.assert_same(self.contents(image), expected)
        iotests.qemu_img('check', '-f', 'hybrid', image)

    def run_job(self, daemon, churn, command, arguments, complete=False):
        """Run a block job to its end, under load."""

        def reached(status):
            (job,) = daemon.cmd('query-jobs')
            self.assertNotIn('error', job)
            return job['status'] == status

        daemon.cmd(
            command, {'job-id': 'job', 'auto-dismiss': False, **arguments}
        )
        if complete:
            churn.until(lambda: reached('ready'))
            churn.run(30)
            daemon.cmd('job-complete', {'id': 'job'})
        churn.until(lambda: reached('concluded'))
        daemon.cmd('job-dismiss', {'id': 'job'})
        churn.run(30)
