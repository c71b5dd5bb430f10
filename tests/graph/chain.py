# SPDX-License-Identifier: GPL-2.0-or-later
"""The images under the guest, and the nodes that they are open as.

A layer's node stands on its file, at times through other nodes:

    layer -> [gate] -> [slow] -> file

A gate is a raw node, whose child can be exchanged for one that fails.
"""

import itertools
import json
import subprocess

from guest import KiB, MiB
from qemu import BIN, PATIENCE, Failure, Refused

serial_numbers = itertools.count()


def new_name(prefix):
    return f'{prefix}{next(serial_numbers)}'


def qemu_img(*arguments, statuses=(0,)):
    result = subprocess.run([BIN / 'qemu-img', *arguments], text=True,
                            capture_output=True, timeout=PATIENCE, check=False)
    if result.returncode not in statuses:
        raise Failure(f'qemu-img {arguments[0]}: {result.stdout}'
                      f'{result.stderr}')
    return result


def file_options(path):
    return {'driver': 'file', 'filename': str(path)}


def slowed(child, milliseconds, **rule):
    return {'driver': 'blkdebug', 'image': child, 'inject-error': [
        {'event': 'none', 'errno': 0, 'iotype': kind, 'immediately': True,
         'delay-ns': int(milliseconds * 1e6), **rule}
        for kind in ('read', 'write')]}


def add_as_json(qemu, options):
    qemu.call('blockdev-add', options)


def add_as_text(qemu, options):
    def pairs(prefix, values):
        for key, value in values.items():
            if isinstance(value, dict):
                yield from pairs(f'{prefix}{key}.', value)
            elif isinstance(value, list):
                yield from pairs(f'{prefix}{key}.', dict(enumerate(value)))
            elif isinstance(value, bool):
                yield f"{prefix}{key}={'on' if value else 'off'}"
            else:
                yield f"{prefix}{key}={'' if value is None else value}"

    output = qemu.monitor_command(
        'drive_add -n 0 ' + ','.join(pairs('', options)))
    if 'Error' in output:
        raise Refused(output)


def random_tuning(rng, driver):
    """Both are drawn, so that a seed goes on alike in either format."""
    return {
        'hybrid': {'dirty-share': rng.choice([0, 0, 10, 100]),
                   'idle-ms': rng.choice([0, 0, 5, 5000]),
                   'mover-paused': rng.random() < 0.1,
                   'buffer-size': rng.choice([0, 8 * MiB]),
                   'reboot-detection': True, 'boot-min-size': 0,
                   'archive-after': rng.choice([0, 3600]),
                   'recovery-age-ms': rng.choice([5, 30000, 30000]),
                   'recovery-size': rng.choice([0, 0, 256 * KiB]),
                   'recovery-strict': rng.random() < 0.15},
        # Otherwise qcow2 gives an unmapped cluster away before its tables
        # say so on disk, and after a kill two places share it.
        'qcow2': {'discard-no-unref': True,
                  'l2-cache-size': rng.choice([128 * KiB, MiB])},
    }[driver]


class Base:
    """A qcow2 or sealed image that every sequence shares, and none writes."""
    size = 4 * MiB

    def __init__(self, path):
        self.path = path
        self.driver = 'hybrid' if path.suffix == '.hyb' else 'qcow2'
        self.node = None

    def open(self, qemu, rng):
        self.node = new_name('base')
        qemu.call('blockdev-add', {
            'driver': self.driver, 'node-name': self.node, 'read-only': True,
            'file': slowed(file_options(self.path), rng.choice([1, 3]))})

    def close(self, qemu):
        qemu.call('blockdev-del', {'node-name': self.node})


class Layer:
    def __init__(self, driver, path, size, fast_path=None):
        self.driver = driver
        self.path = path
        self.size = size
        # Only while the image is sure to have this tier.
        self.fast_path = fast_path
        # A commit has copied data down that its recovery point may lack.
        self.shows_through = False
        self.node = None
        self.options = {}
        # The nodes below, which we have to delete, from the bottom up.
        self.own_nodes = []
        # By the name of the layer's child: its gate, and the node below.
        self.gates = {}

    @classmethod
    def create(cls, qemu, rng, driver, folder, size, backing):
        layer = cls(driver, folder / new_name('image'), size)
        options = {'driver': driver, 'size': size,
                   'file': file_options(layer.path)}
        if backing:
            options |= {'backing-file': str(backing.path),
                        'backing-fmt': backing.driver}
        if rng.random() < 0.25 and driver == 'hybrid':
            options['epochs'] = False
        if rng.random() < 0.8 and driver == 'hybrid':
            layer.fast_path = folder / new_name('fast')
            options['fast'] = {'filename': str(layer.fast_path),
                               'size': 4 * MiB}
        layer.path.touch()
        qemu.call('blockdev-create', {'job-id': 'create', 'options': options})
        qemu.wait_for_job()
        if error := qemu.dismiss_job():
            raise Refused(f'blockdev-create: {error}')
        return layer

    @property
    def shared(self):
        return 'force-share' in self.options

    @property
    def activity(self):
        """An active file would not notice that another has grown it."""
        return {'active': False} if 'active' in self.options else {}

    def add_node(self, qemu, prefix, options):
        name = new_name(f'{self.node}-{prefix}')
        qemu.call('blockdev-add',
                  {'node-name': name, 'discard': 'unmap', **options,
                   **self.activity})
        self.own_nodes.append(name)
        return name

    def add_filter(self, qemu, child, rules):
        """
        Return its options.  They belong in the reopen that puts it to use, or
        QEMU would go by the length that the file had when it was added.
        """
        options = {'driver': 'blkdebug', 'discard': 'unmap', 'image': child,
                   **({'inject-error': rules} if rules else {})}
        return {**options, 'node-name': self.add_node(qemu, 'filter', options)}

    def delete_node(self, qemu, name):
        qemu.call('blockdev-del', {'node-name': name})
        self.own_nodes.remove(name)

    def delete_unused_nodes(self, qemu):
        """Those of a tier that has been removed."""
        for name in self.own_nodes[::-1]:
            if qemu.accepts('blockdev-del', {'node-name': name}):
                self.own_nodes.remove(name)
        self.gates = {child: gate for child, gate in self.gates.items()
                      if gate[0] in self.own_nodes}

    def open_child(self, qemu, child, path, slow, gated):
        node = self.add_node(qemu, child,
                             {**file_options(path), 'auto-read-only': True})
        if slow:
            node = self.add_node(qemu, 'slow', slowed(node, 0.3))
        if gated:
            gate = self.add_node(qemu, 'gate', {'driver': 'raw', 'file': node})
            self.gates[child] = gate, node
            return gate
        return node

    def open(self, qemu, rng, backing, read_only, more=()):
        self.node = new_name('layer')
        self.own_nodes, self.gates = [], {}
        self.options = {'driver': self.driver, 'node-name': self.node,
                        'discard': 'unmap', 'read-only': read_only,
                        **random_tuning(rng, self.driver), **dict(more)}
        once = {}
        inline, slow, gated, slow_tier, gated_tier = (
            rng.random() < share for share in (0.2, 0.4, 0.7, 0.5, 0.4))
        if inline or self.shared:
            self.options['file'] = f'{self.node}-file'
            once['file'] = {'node-name': self.options['file'],
                            **file_options(self.path), **self.activity}
        else:
            self.options['file'] = self.open_child(qemu, 'file', self.path,
                                                   slow, gated)
            if gated_tier and self.fast_path:
                once['fast'] = self.open_child(qemu, 'fast', self.fast_path,
                                               slow_tier, True)
        # QEMU cannot reopen a node that got force-share as a JSON boolean,
        # and in JSON a backing file cannot take its name from the image.
        as_text = self.shared or isinstance(backing, dict)
        add = add_as_text if as_text else add_as_json
        add(qemu, {**self.options, 'backing': backing, **once})

    def close(self, qemu):
        for name in (self.node, *self.own_nodes[::-1]):
            qemu.call('blockdev-del', {'node-name': name})
        self.own_nodes, self.gates = [], {}

    def name_alone(self, **options):
        return 'json:' + json.dumps({'driver': self.driver, 'backing': None,
                                     'file': file_options(self.path),
                                     **options})

    def details(self):
        output = qemu_img('info', '-U', '--output=json', self.name_alone())
        return json.loads(output.stdout)['format-specific']['data']

    def check(self):
        # qcow2 may leak clusters, which is status 3, in a crash or an error.
        qemu_img('check', self.name_alone(),
                 statuses=(0, 3) if self.driver == 'qcow2' else (0,))


class Chain:
    def __init__(self, base, layers):
        self.base = base
        self.layers = layers  # from the bottom up

    @property
    def top(self):
        return self.layers[-1]

    @property
    def images(self):
        return ([self.base] if self.base else []) + self.layers

    def below(self, layer):
        index = self.images.index(layer)
        return self.images[index - 1] if index else None

    def node_below(self, layer):
        return self.below(layer) and self.below(layer).node

    def unopened_twin(self):
        return Chain(self.base and Base(self.base.path),
                     [Layer(layer.driver, layer.path, layer.size,
                            layer.fast_path) for layer in self.layers])

    def open(self, qemu, rng, top_options=(), lower_options=()):
        if self.base:
            self.base.open(qemu, rng)
        for layer in self.layers[:-1]:
            layer.open(qemu, rng, self.node_below(layer), True, lower_options)
        self.top.open(qemu, rng, self.node_below(self.top), False, top_options)

    def close(self, qemu):
        for image in self.images[::-1]:
            image.close(qemu)

    def drop(self, qemu, images):
        """Close these, which a job has taken out of the chain."""
        for image in images[::-1]:
            image.close(qemu)
        self.base = None if self.base in images else self.base
        self.layers = [layer for layer in self.layers if layer not in images]
