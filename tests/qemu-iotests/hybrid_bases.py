# SPDX-License-Identifier: GPL-2.0-or-later
"""What the tests of sealed bases share: the tool, and made-up boots."""

import glob
import hashlib
import json
import os
import random
import struct
import subprocess

import xxhash

import hybrid_lib
from hybrid_lib import BLOCK, KiB, MiB, noise

CHUNK = 64 * KiB
MARK = '.qemu-hybrid-fast'
POOL = '.qemu-hybrid-pool'
TOOL = os.environ['QEMU_HYBRID_PROG']


def contents(size, seed=0):
    """Extents compress well, not at all, and by half; no block repeats."""
    def extent(number):
        data = noise(MiB, f'{seed}-{number}')
        if number % 3 == 0:
            return data[:BLOCK] * 256
        if number % 3 == 1:
            return data
        return b''.join(data[at:at + 2 * KiB] * 2
                        for at in range(0, MiB, BLOCK))
    data = bytearray(b''.join(map(extent, range(size // MiB))))
    for at in range(0, size, BLOCK):
        if at // MiB % 3 == 0:
            data[at:at + 8] = at.to_bytes(8, 'little')
    return bytes(data)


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


class Shelf:
    """One user's part of the shared copy, as docs/format.md has it."""

    SLOTS_AT, END_AT, TIDIED_AT = 3 * BLOCK, 36, 48
    SLOT = struct.Struct('<QII')

    def __init__(self, folder):
        self.folder = folder
        self.index, self.data, self.lock = (
            os.path.join(folder, name) for name in ('index', 'data', 'lock'))

    def ledgers(self):
        return glob.glob(f'{self.folder}/{"[0-9a-f]" * 32}')

    def slots(self):
        """The number, word, checksum and stamp of each that has a block."""
        with open(self.index, 'rb') as file:
            index = file.read()
        end, = struct.unpack_from('<I', index, self.END_AT)
        table = index[self.SLOTS_AT:self.SLOTS_AT + end * self.SLOT.size]
        return [(number, *slot) for number, slot
                in enumerate(self.SLOT.iter_unpack(table)) if slot[0] >> 63]

    def places(self, disk):
        """The slot of each block of `disk` that it holds."""
        blocks = {disk[at:at + BLOCK]: at // BLOCK
                  for at in range(0, len(disk), BLOCK)}
        with open(self.data, 'rb') as file:
            found = {blocks.get(os.pread(file.fileno(), BLOCK, slot * BLOCK)):
                     slot for slot, *_ in self.slots()}
        found.pop(None, None)
        return found

    def age(self, seconds, only=None):
        with open(self.index, 'r+b') as file:
            for number, word, checksum, stamp in self.slots():
                if only is None or number in only:
                    os.pwrite(file.fileno(),
                              self.SLOT.pack(word, checksum,
                                             stamp - 2 * seconds),
                              self.SLOTS_AT + number * self.SLOT.size)

    def forge(self, slot, digest, number, block):
        """Puts `block` in place of a chunk's, with a checksum to match."""
        with open(self.index, 'r+b') as index, open(self.data, 'r+b') as data:
            salt, = struct.unpack('<Q', os.pread(index.fileno(), 8, 8))
            seed = xxhash.xxh3_64_intdigest(digest, ~salt % 2**64)
            checksum = xxhash.xxh3_64_intdigest(block, (seed + number) % 2**64)
            os.pwrite(data.fileno(), block, slot * BLOCK)
            os.pwrite(index.fileno(), struct.pack('<I', checksum % 2**32),
                      self.SLOTS_AT + slot * self.SLOT.size + 8)


def digest_of(chunk):
    return hashlib.sha256(b''.join(
        hashlib.sha256(chunk[at:at + BLOCK]).digest()
        for at in range(0, CHUNK, BLOCK))).digest()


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

    def shelves(self):
        return list(map(Shelf, sorted(glob.glob(f'{self.ssd}/shared-u*'))))

    def shelf(self):
        shelf, = self.shelves()
        return shelf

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
