# SPDX-License-Identifier: GPL-2.0-or-later
"""What the hybrid iotests share: images, and a daemon to drive them."""

import itertools
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time

import nbd

import iotests
from qemu.qmp import QMPError
from qemu.qmp.legacy import QEMUMonitorProtocol

KiB, MiB, GiB, TiB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
BLOCK = 4 * KiB

# The mover writes back all the time, or only when it is told to.
EAGER = {'dirty-share': 0, 'idle-ms': 0}
LAZY = {'dirty-share': 100, 'idle-ms': 3600_000,
        'recovery-age-ms': 3600_000, 'recovery-size': TiB}

# Even a stop or a freeze leaves dirty blocks on the tier.
PAUSED = {**LAZY, 'mover-paused': True}

_serial = itertools.count()


def wait_until(condition, what='a condition', timeout=120):
    """Return the first true result of condition()."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if result:
            return result
        if time.monotonic() > deadline:
            raise TimeoutError(f'waiting for {what}')
        time.sleep(0.02)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def file_node(path):
    return {'driver': 'file', 'filename': path, 'discard': 'unmap'}


def hybrid_node(path, options=None):
    """Options for blockdev-add; `path` may be the options of a child."""
    child = file_node(path) if isinstance(path, str) else path
    return {'driver': 'hybrid', 'node-name': 'disk', 'discard': 'unmap',
            'file': child, **(options or {})}


class Daemon:
    """
    A storage daemon.  With a node, it exports that over NBD: `io` is a libnbd
    handle for it, and commands named hybrid-* apply to it.
    """

    def __init__(self, node=None, writable=True, args=(), iothread=None):
        prefix = f'{iotests.sock_dir}/{os.getpid()}-{next(_serial)}'
        self.socket = prefix + '.nbd'
        self.node = self.io = None
        self._stderr = tempfile.TemporaryFile()
        self.monitor = QEMUMonitorProtocol(prefix + '.qmp', server=True)
        self.process = subprocess.Popen(
            [iotests.qsd_prog, *args,
             '--nbd-server', f'addr.type=unix,addr.path={self.socket}',
             '--chardev', f'socket,id=qmp,path={prefix}.qmp',
             '--monitor', 'qmp'], stderr=self._stderr)
        try:
            self.monitor.accept(timeout=120)
            os.unlink(prefix + '.qmp')
            if node:
                self.cmd('blockdev-add', node)
                self.export(node['node-name'],
                            writable and not node.get('read-only'), iothread)
        except BaseException:
            self.kill()
            raise

    def export(self, node_name, writable=True, iothread=None):
        self.node = node_name
        self.cmd('block-export-add',
                 {'type': 'nbd', 'id': node_name, 'node-name': node_name,
                  'writable': writable,
                  **({'iothread': iothread} if iothread else {})})
        self.io = self.connect()

    def connect(self):
        handle = nbd.NBD()
        handle.set_export_name(self.node)
        handle.add_meta_context('qemu:allocation-depth')
        handle.add_meta_context('base:allocation')
        handle.connect_unix(self.socket)
        return handle

    def _arguments(self, command, arguments):
        ours = command.startswith('hybrid-') or command == 'query-hybrid'
        return {**({'node-name': self.node} if ours and self.node else {}),
                **(arguments or {})}

    def qmp(self, command, arguments=None):
        """The whole reply, be it an error."""
        return self.monitor.cmd_raw(command,
                                    self._arguments(command, arguments))

    def cmd(self, command, arguments=None):
        reply = self.qmp(command, arguments)
        if 'error' in reply:
            raise RuntimeError(f'{command}: {reply["error"]["desc"]}')
        return reply['return']

    def event(self, name, timeout=120):
        """The data of the next event of this name; others are dropped."""
        while True:
            event = self.monitor.pull_event(wait=float(timeout))
            if event['event'] == name:
                return event.get('data')

    def status(self):
        return self.cmd('query-hybrid')

    def tier(self, name='fast'):
        return next(t for t in self.status()['tiers'] if t['name'] == name)

    def slow_reads(self):
        status = self.status()
        return status['home']['reads'] + status.get('base', {}).get('reads', 0)

    def settle(self):
        wait_until(lambda: self.status()['pending-bytes'] == 0, 'the mover')

    def write_back(self):
        self.cmd('hybrid-writeback')
        self.settle()

    def read(self, offset, length):
        step = 16 * MiB
        return b''.join(self.io.pread(min(step, offset + length - at), at)
                        for at in range(offset, offset + length, step))

    def write(self, offset, data):
        step = 16 * MiB
        for at in range(0, len(data), step):
            self.io.pwrite(data[at:at + step], offset + at)

    def stderr(self):
        if not self._stderr.closed:
            self._messages = os.pread(self._stderr.fileno(), MiB, 0)
        return self._messages.decode(errors='replace')

    def _end(self, signum):
        if self.process.poll() is None:
            self.process.send_signal(signum)
        self.process.wait()
        self.stderr()
        self._stderr.close()
        self.io = None
        try:
            self.monitor.close()
        except (OSError, EOFError, QMPError):
            pass    # it is gone, which is all that was asked

    def stop(self):
        """Close the image in order."""
        if self.process.returncode is None:
            self._end(signal.SIGTERM)
            if status := self.process.returncode:
                raise RuntimeError(f'the daemon ended with status {status}: '
                                   f'{self.stderr()}')

    def kill(self):
        if self.process.returncode is None:
            self._end(signal.SIGKILL)


class TestCase(iotests.QMPTestCase):
    """Each test has its own folder, and its daemons are stopped for it."""

    def setUp(self):
        self.folder = tempfile.mkdtemp(dir=iotests.test_dir)
        self.addCleanup(shutil.rmtree, self.folder)

    def path(self, name):
        return os.path.join(self.folder, name)

    def raw_file(self, name, data, size=None):
        with open(self.path(name), 'wb') as file:
            file.write(data)
            file.truncate(size or len(data))
        return self.path(name)

    def create(self, size=None, name='vm.hyb', base=None, base_format='raw',
               fast=None, **options):
        """Make an image; `fast` is the size of a fast tier, NAME.fast."""
        if fast:
            options.update(fast_file=name + '.fast', fast_size=fast)
        args = ['-b', base, '-F', base_format] if base else []
        for key, value in options.items():
            args += ['-o', f'{key}={str(value).replace(",", ",,")}']
        iotests.qemu_img('create', '-f', 'hybrid', *args, self.path(name),
                         *([] if size is None else [str(size)]))
        return self.path(name)

    def serve(self, image, options=None, **daemon_args):
        daemon = Daemon(hybrid_node(image, options), **daemon_args)
        self.addCleanup(daemon.stop)
        return daemon

    def info(self, image):
        return json.loads(
            iotests.qemu_img('info', '-U', '--output=json', image).stdout)

    def assert_same(self, actual, expected):
        """Compare two buffers, and name the first sector that differs."""
        if actual != expected:
            self.assertEqual(len(actual), len(expected))
            first = next(at for at in range(0, len(actual), 512)
                         if actual[at:at + 512] != expected[at:at + 512])
            self.fail(f'the data differs at offset {first}')

    def assert_img_fails(self, message, *args):
        result = iotests.qemu_img(*args, check=False)
        self.assertEqual(result.returncode, 1, result.stdout)
        self.assertIn(message, result.stdout)


def main():
    iotests.main(supported_fmts=['hybrid'], supported_protocols=['file'],
                 supported_platforms=['linux'])


def main_with_own_mounts():
    # The mounts are made in a namespace that ends with this process.
    if not os.environ.get('HYBRID_OWN_MOUNTS'):
        os.environ['HYBRID_OWN_MOUNTS'] = '1'
        as_root = ['--map-root-user'] if os.geteuid() else []
        os.execvp('unshare', ['unshare', '--mount', *as_root, sys.executable,
                              *sys.argv])
    main()
