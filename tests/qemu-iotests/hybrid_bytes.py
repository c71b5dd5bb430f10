# SPDX-License-Identifier: GPL-2.0-or-later
"""Finding, damaging and forging the bytes of an image, for the iotests."""

import hashlib
import importlib.machinery
import importlib.util
import json
import os
import struct

import iotests
from hybrid_lib import BLOCK, LAZY, PAUSED, TestCase

RESCUE = os.path.join(os.environ['HYBRID_SOURCE_DIR'], 'tools/hybrid-rescue')
_loader = importlib.machinery.SourceFileLoader('rescue', RESCUE)
rescue = importlib.util.module_from_spec(
    importlib.util.spec_from_loader('rescue', _loader))
_loader.exec_module(rescue)

OLD, BASE, CLEAN, DIRTY = range(1, 5)


def store(path):
    file = rescue.File(path)
    return rescue.Store(file, rescue.Superblock(file), rescue.Report())


def slot_offset(path, offset, state):
    """Where a tier keeps the block at `offset` of the disk."""
    [number] = [number for number, slot in store(path).slots.items()
                if (slot.block, slot.state) == (offset // BLOCK, state)]
    return number * BLOCK


def home_offset(path, offset):
    index, block = divmod(offset // BLOCK, 256)
    return store(path).extent(index).host_block(block) * BLOCK


def chunk_offset(path, offset):
    index, number = divmod(offset // rescue.CHUNK, 16)
    return store(path).extent(index).chunks[number].offset


def overwrite(path, offset, data):
    with open(path, 'r+b') as file:
        file.seek(offset)
        file.write(data)


def flip_bit(path, offset):
    overwrite(path, offset, bytes([rescue.File(path).read(offset, 1)[0] ^ 1]))


def digest(*paths):
    return [hashlib.sha256(file.read(0, file.size)).digest()
            for file in map(rescue.File, paths)]


def field(kind, data):
    return struct.pack('<HH', kind, len(data)) + data


def link(path, flags=0, level=1, capacity=1 << 24, token=0):
    return field(7, struct.pack('<BBQQQQ', level, flags, capacity, 0, token,
                                token) + os.fsencode(path))


def forge_super(path, changes=None, fields=b''):
    """Replace the superblock; `changes` has bytes by their offset in it."""
    raw = bytearray(rescue.Superblock(rescue.File(path)).raw + fields)
    raw[20:24] = struct.pack('<I', len(raw))
    for offset, data in (changes or {}).items():
        raw[offset:offset + len(data)] = data
    raw[8:16] = struct.pack('<Q', rescue.hash64(bytes(raw[16:])))
    overwrite(path, 0, raw[:8].ljust(128 * 1024, b'\0'))
    overwrite(path, rescue.SUPER_OFFSETS[raw[24] % 2], raw)


def record(kind, data):
    return struct.pack('<BH', kind, len(data)) + data


def forge_frame(path, master, number, records=b'', commit=None, following=0,
                last=True):
    found = rescue.Superblock(rescue.File(path))
    per_master = (1 << found.master_bits) // BLOCK
    body = struct.pack('<QQQII', number, number if commit is None else commit,
                       0, following, last) + records
    body = body.ljust(BLOCK - 8, b'\0')
    overwrite(path, (master * per_master + number % per_master) * BLOCK,
              struct.pack('<Q', rescue.hash64(body, found.salt)) + body)


def image_opts(image, *options):
    return ['--image-opts', ','.join(['driver=hybrid', 'file.filename=' +
                                      image.replace(',', ',,'), *options])]


class DamageTestCase(TestCase):
    def write_blocks(self, image, data, write_back=False):
        """Leave `data` dirty on the tier, or clean and pinned there."""
        daemon = self.serve(image, LAZY if write_back else PAUSED)
        daemon.cmd('hybrid-pin', {'offset': 0, 'length': len(data)})
        daemon.settle()
        daemon.write(0, data)
        if write_back:
            daemon.write_back()
        daemon.settle()
        daemon.stop()

    def contents(self, image, *options):
        """The whole disk, opened read-only, and the messages that gave."""
        out = self.path('contents.raw')
        result = iotests.qemu_img('convert', '-O', 'raw',
                                  *image_opts(image, *options), out)
        with open(out, 'rb') as file:
            return file.read(), result.stdout

    def assert_reads(self, image, data, *options):
        found, messages = self.contents(image, *options)
        self.assert_same(found[:len(data)], data)
        return messages

    def assert_refused(self, image, *phrases, options=()):
        """Neither readers nor writers get in."""
        for mode in ([], ['-r']):
            result = iotests.qemu_tool(iotests.qemu_io_args[0], *mode,
                                       '-c', 'read 0 512',
                                       *image_opts(image, *options),
                                       check=False)
            self.assertEqual(result.returncode, 1, result.stdout)
            for phrase in phrases:
                self.assertIn(phrase, result.stdout)

    def check(self, image, status, *options, repair=False):
        """Run qemu-img check; return its JSON and what it listed."""
        result = iotests.qemu_img('check', '--output=json',
                                  *(['-r', 'all'] if repair else []),
                                  *image_opts(image, *options),
                                  check=False, combine_stdio=False)
        self.assertEqual(result.returncode, status, result.stderr)
        return json.loads(result.stdout or '{}'), result.stderr

    def salvage(self, image):
        report, listed = self.check(image, 0, 'salvage=on', repair=True)
        self.assertGreater(report['corruptions-fixed'], 0)
        self.check(image, 0)
        return listed
