# SPDX-License-Identifier: GPL-2.0-or-later
"""What the tests of qemu-hybrid share."""

import json
import os
import random
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

import nbd

from monitor import answers, qmp

TOP = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get('HYBRID_BIN', TOP / 'build/bin'))
KiB, MiB = 1 << 10, 1 << 20
LAZY = 'dirty-share=100,idle-ms=3600000'
PAUSED = LAZY + ',mover-paused=on'       # not even a stop writes home
USAGE, BUSY, DAMAGED, INTERRUPTED = 2, 3, 4, 130


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError('the condition did not come true')
        time.sleep(0.05)
    return result


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def tiny_guest():
    """A disk whose boot sector reads its first 2 MiB, and powers off."""
    code = bytes.fromhex(
        '31c0 8ed8'                 # ds = 0
        'be307c b442 cd13'          # read what the packet at 0x30 names
        '8306387c40'                # go on by 64 sectors,
        '813e387c0010 72ec'         # up to sector 4096
        'ba0406 b80020 ef f4 ebfd')  # ACPI: off
    packet = bytes.fromhex('1000 4000 0000 0010')
    sector = (code.ljust(0x30, b'\0') + packet).ljust(510, b'\0') + b'\x55\xaa'
    return sector + noise(4 * MiB - len(sector))


class Guest:
    """An emulator with disks d0, d1 and so on, and no system on them."""

    def __init__(self, process, socket):
        self.process, self.socket = process, socket

    def io(self, *commands, disk='d0'):
        for command in commands:
            qmp(self.socket, 'human-monitor-command',
                command_line=f'qemu-io {disk} "{command}"')

    def snapshot(self, image, format_='hybrid'):
        qmp(self.socket, 'blockdev-snapshot-sync', device='d0',
            snapshot_file=os.path.abspath(image), format=format_)

    def stop(self):
        self.process.terminate()
        self.process.wait(300)


class ToolCase(unittest.TestCase):
    """Each test runs in a folder of its own, which has the run folder too."""

    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(folder.name)
        self.folder = Path.cwd()
        os.environ['QEMU_HYBRID_RUN_DIR'] = str(self.folder / 'run')
        os.environ.pop('NOTIFY_SOCKET', None)

    def run_program(self, program, *args, status=0):
        result = subprocess.run([BIN / program, *map(str, args)], check=False,
                                capture_output=True, text=True, timeout=600)
        self.assertEqual(result.returncode, status,
                         result.stdout + result.stderr)
        return result

    def tool(self, *args):
        return self.run_program('qemu-hybrid', *args).stdout

    def json(self, *args):
        return json.loads(self.tool(*args, '--json'))

    def fails(self, status, message, *args):
        result = self.run_program('qemu-hybrid', *args, status=status)
        self.assertIn(message, result.stdout + result.stderr)

    def status(self, image='vm.hyb', *args):
        return self.json('status', image, *args)['images'][0]

    def tier(self, image='vm.hyb'):
        return self.status(image)['tiers'][0]

    def create(self, image='vm.hyb', options='fast_file=vm.fast,fast_size=16M',
               base=None, size='32M'):
        """`base` is the data of a raw backing file."""
        args = ['-o', options] if options else []
        if base:
            Path('base.raw').write_bytes(base)
            args += ['-b', 'base.raw', '-F', 'raw']
        self.run_program('qemu-img', 'create', '-f', 'hybrid', *args, image,
                         size)

    def scatter(self, image='vm.hyb', count=16, pattern=7):
        """Leave `count` blocks dirty, 1 MiB apart."""
        writes = [f'-cwrite -P {pattern} {i}M 4k' for i in range(count)]
        self.run_program('qemu-io', '--image-opts', *writes,
                         f'driver=hybrid,{PAUSED},file.filename={image}')

    def contents(self, image='vm.hyb'):
        with tempfile.NamedTemporaryFile() as out:
            self.run_program('qemu-img', 'convert', image, out.name)
            return out.read()

    def assert_contents(self, image, expected):
        self.assertTrue(self.contents(image) == expected, 'the data differs')

    def files(self):
        """All but those that `serve` keeps in its run folder."""
        return sorted(str(path) for path in Path().rglob('*')
                      if path.is_file() and
                      path.suffix not in ('.guests', '.resume'))

    def start(self, program, *args, **popen_args):
        process = subprocess.Popen([BIN / program, *map(str, args)],
                                   **popen_args)
        self.addCleanup(process.__exit__, None, None, None)
        self.addCleanup(process.terminate)
        return process

    def serve(self, *args, update=False, **popen_args):
        """Returns the process, with its `exports`, once they are ready."""
        process = self.start('qemu-hybrid', 'serve', '--json', *args,
                             *([] if update else ['--no-update']),
                             stdout=subprocess.PIPE, text=True, **popen_args)
        text = ''
        for line in process.stdout:
            text += line
            if line == '}\n':
                break
        process.exports = json.loads(text)['exports']
        return process

    def guest(self, *images, socket='run/guest.qmp'):
        os.makedirs('run', exist_ok=True)
        disks = [word for i, image in enumerate(images) for word in (
            '-drive', f'file={image},format=hybrid,if=none,id=d{i},{LAZY}',
            '-device', f'virtio-blk,drive=d{i}')]
        process = self.start('qemu-system-x86_64', '-nodefaults', '-display',
                             'none', '-S', '-m', 32, *disks, '-qmp',
                             f'unix:{socket},server=on,wait=off',
                             stdout=subprocess.DEVNULL)
        wait_until(lambda: process.poll() is not None or answers(socket))
        self.assertIsNone(process.poll())
        return Guest(process, socket)

    def clone(self, image='vm.hyb', *options):
        """Makes base.hyb, and the fast folder ssd, if need be."""
        if not os.path.exists('base.hyb'):
            Path('disk.raw').write_bytes(noise(4 * MiB))
            self.tool('import', 'disk.raw', 'base.hyb', '--fast-dir', 'ssd')
            os.remove('disk.raw')
        return self.json('clone', 'base.hyb', image, *options)['fast-file']

    def stop(self, process, status=0):
        process.send_signal(signal.SIGINT)
        self.assertEqual(process.wait(300), status)

    def connect(self, server, index=0):
        client = nbd.NBD()
        client.connect_unix(server.exports[index]['socket'])
        return client
