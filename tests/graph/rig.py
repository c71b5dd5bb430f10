# SPDX-License-Identifier: GPL-2.0-or-later
"""What a step acts on, and the table of the kinds of step."""

import contextlib
import random
from collections.abc import Callable
from typing import NamedTuple

from chain import Base, Chain, Layer, file_options
from guest import Export, Guest, MiB
from model import SECTOR, Disk
from qemu import Failure, Refused, wait_until

MOST_ERRORS = 3


class NotNow(Exception):
    """The step does not fit the state that it finds, and has done nothing."""


class StillRefused(Failure):
    pass


def need(condition):
    if not condition:
        raise NotNow
    return condition


class Kind(NamedTuple):
    name: str
    action: Callable
    weight: float
    hybrid_only: bool
    light: bool
    bears_errors: bool


KINDS = {}


def step(weight, hybrid_only=False, light=False, bears_errors=False):
    """Make action(rig, rng) a kind of step.

    A light one changes no permission and leaves the guest attached, so it is
    also taken in the middle of others.  One that bears errors leaves things
    in order when it is refused, so it is also taken while a file fails.
    """
    def register(action):
        name = action.__name__
        KINDS[name] = Kind(name, action, weight, hybrid_only, light,
                           light or bears_errors)
        return action
    return register


def draw(rng, fits=lambda kind: True):
    kinds = [kind for _, kind in sorted(KINDS.items()) if fits(kind)]
    return rng.choices(kinds, [kind.weight for kind in kinds])[0]


class Rig:
    def __init__(self, host, driver, rng):
        self.host = host
        self.driver = driver
        self.iothread = None
        size = rng.randint(2, 5) * MiB + rng.choice([0, 0, 3 * SECTOR])
        luck = rng.random()
        base = Base(host.sealed_path if luck < 0.25 and driver == 'hybrid' else
                    host.base_path) if luck < 0.75 else None
        self.disk = Disk(host.base_data if base else b'')
        self.disk.resized(size)
        self.guest = Guest(self.disk, host.log, host.counts)
        self.chain = Chain(base, [self.create_layer(rng, base)])
        self.open(rng)

    @property
    def qemu(self):
        return self.host.qemu

    @property
    def top(self):
        return self.chain.top

    def create_layer(self, rng, backing):
        return Layer.create(self.qemu, rng, self.driver, self.host.images,
                            len(self.disk), backing)

    def take(self, kind, seed):
        if kind.hybrid_only and self.driver != 'hybrid':
            return
        self.host.log(f'--- {kind.name}')
        try:
            kind.action(self, random.Random(seed))
        except NotNow:
            return
        except Refused:
            if not self.guest.expects_errors:
                raise
            self.host.counts['steps that met an error'] += 1
        self.host.counts[kind.name] += 1

    def meanwhile(self, rng, fits=lambda kind: kind.light, least=0):
        for _ in range(rng.randint(least, 2)):
            self.take(draw(rng, fits), rng.random())

    def under_load(self, rng, command, arguments):
        with self.guest.busy(rng):
            return self.qemu.call(command, arguments)

    def refused_under_load(self, rng, command, arguments, reason):
        with self.guest.busy(rng):
            self.qemu.must_refuse(command, arguments, reason)

    def insist(self, command, arguments):
        """Try until the errors that were injected are used up."""
        for _ in range(MOST_ERRORS if self.guest.expects_errors else 0):
            if self.qemu.accepts(command, arguments):
                return
        try:
            self.qemu.call(command, arguments)
        except Refused as error:
            raise StillRefused(f'still refused: {error}') from None

    def wait_until_lower_layers_are_frozen(self):
        """One that is being written back admits no second reader."""
        lower = [layer.node for layer in self.chain.layers[:-1]]
        wait_until(lambda: not lower or all(
            node['ro'] for node in self.qemu.call('query-named-block-nodes',
                                                  {'flat': True})
            if node['node-name'] in lower), 'the lower layers are read-only')

    def attach(self, **how):
        self.guest.attach(self.qemu, self.top.node, **how)

    @contextlib.contextmanager
    def held_in_its_thread(self):
        """Otherwise a new parent takes the chain to the main thread."""
        if not self.iothread:
            yield
            return
        self.attach(options={'fixed-iothread': True})
        try:
            yield
        except Refused:
            self.attach()
            raise
        self.attach()

    def open(self, rng, **options):
        self.chain.open(self.qemu, rng, **options)
        self.attach()

    def close(self):
        self.guest.detach()
        self.chain.close(self.qemu)
        self.disk.flushed()

    def end_qemu(self, kill):
        if kill:
            self.qemu.kill()
        else:
            self.qemu.quit()
            self.disk.flushed()
        self.guest.lose_connection()
        self.guest.expects_errors = False
        self.iothread = None

    def restart(self, rng, kill):
        self.end_qemu(kill)
        self.start_again(rng)

    def start_again(self, rng):
        self.disk.crashed()
        if rng.random() < 0.3:
            self.top.check()
        self.host.start_qemu()
        self.open(rng)
        self.disk.recovered_as(self.guest.verify())

    def verify_from_files(self, options):
        """Read the disk through the names that the images record."""
        self.qemu.call('blockdev-add', {
            'driver': self.driver, 'node-name': 'reader', 'read-only': True,
            'file': file_options(self.top.path), **options})
        export = Export(self.qemu, 'reader', 'reader', {})
        export.read_and_check(self.disk)
        export.delete()
        self.qemu.call('blockdev-del', {'node-name': 'reader'})

    def finish(self):
        self.guest.verify()
        self.close()
        if self.iothread:
            self.qemu.call('object-del', {'id': self.iothread})
        self.verify_from_files({})
        for layer in self.chain.layers:
            layer.check()
