# SPDX-License-Identifier: GPL-2.0-or-later
"""What the tests of sealed bases share: the tool, and made-up boots."""

import glob
import json
import os
import random
import subprocess

import hybrid_lib
from hybrid_lib import BLOCK, KiB, MiB, noise

CHUNK = 64 * KiB
MARK = '.qemu-hybrid-fast'
TOOL = os.environ['QEMU_HYBRID_PROG']


def contents(size, seed=0):
    """Extents in turn compress well, not at all, and by half."""
    def extent(number):
        data = noise(MiB, f'{seed}-{number}')
        if number % 3 == 0:
            return data[:BLOCK] * 256
        if number % 3 == 1:
            return data
        return b''.join(data[at:at + 2 * KiB] * 2
                        for at in range(0, MiB, BLOCK))
    return b''.join(map(extent, range(size // MiB)))


def made_up_boot(start, end, files, seed=0):
    """(offset, length) pairs: files of some 300 KiB, read in pieces."""
    rng = random.Random(seed)
    reads = []
    for place in rng.sample(range(start, end, 512 * KiB), files):
        at = place + rng.randrange(16) * BLOCK
        while at < place + 320 * KiB:
            length = rng.choice([1, 1, 4, 8, 32]) * BLOCK
            reads.append((at, length))
            at += length
    return reads


def boot_size(reads):
    return sum(length for _, length in reads)


def disk_usage(folder):
    return sum(os.lstat(os.path.join(parent, name)).st_blocks * 512
               for parent, folders, files in os.walk(folder)
               for name in folders + files)


def flip(path, offset):
    with open(path, 'r+b') as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1]), offset)


class TestCase(hybrid_lib.TestCase):
    def setUp(self):
        super().setUp()
        self.ssd = self.path('ssd')

    def run_tool(self, *args):
        return subprocess.run([TOOL, *map(str, args)], cwd=self.folder,
                              capture_output=True, text=True, check=False)

    def tool(self, *args):
        result = self.run_tool(*args, '--json')
        self.assertEqual(result.returncode, 0, result.stderr)
        return json.loads(result.stdout)

    def assert_tool_fails(self, code, message, *args):
        result = self.run_tool(*args)
        self.assertEqual(result.returncode, code, result.stderr)
        self.assertIn(message, result.stderr)

    def make_base(self, data, name='base.hyb', size=None):
        source = self.raw_file(name + '.raw', data, size)
        self.tool('import', '-f', 'raw', source, name, '--fast-dir', self.ssd)
        os.unlink(source)
        return self.path(name)

    def clone(self, name, *args, base='base.hyb'):
        return self.tool('clone', base, name, *args)['image']

    def details(self, image):
        return self.info(image)['format-specific']['data']

    def pieces(self, pattern='0' * 3 + '?' * 8):
        """The files of the shared copy; by default, those of its chunks."""
        return sorted(glob.glob(f'{self.ssd}/shared-*/{pattern}'))

    def replay(self, guest, reads, data):
        for offset, length in reads:
            self.assert_same(guest.io.pread(length, offset),
                             data[offset:offset + length])

    def boot(self, guest, reads, data):
        """Return the boot's record."""
        guest.cmd('hybrid-boot-begin')
        self.replay(guest, reads, data)
        guest.cmd('hybrid-boot-end')
        guest.settle()
        return guest.status()['boot']['history'][0]
