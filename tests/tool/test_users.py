# SPDX-License-Identifier: GPL-2.0-or-later
"""Several users of one fast folder, and the shared copy."""

import hashlib
import json
import os
import shutil
import struct
import subprocess
import unittest
from pathlib import Path

import xxhash

from toolcase import BIN, KiB, ToolCase, noise

BLOCK, CHUNK = 4 * KiB, 64 * KiB
DISK = noise(16 * CHUNK)
ALICE, BOB, GROUP = 60001, 60002, 60000


@unittest.skipUnless(os.geteuid() == 0, 'needs root')
class Users(ToolCase):
    def setUp(self):
        super().setUp()
        os.chmod(self.folder, 0o755)
        for name in 'bin', 'disks', 'fast':
            os.mkdir(name)
            os.chmod(name, 0o1777)
        for name in 'qemu-hybrid', 'qemu-io', 'qemu-img':
            shutil.copy(BIN / name, 'bin')
        Path('disk.raw').write_bytes(DISK)
        self.tool('import', 'disk.raw', 'disks/base.hyb', '--fast-dir', 'fast')
        os.chmod('disks/base.hyb', 0o644)

    def run_as(self, user, program, *args):
        return subprocess.check_output(
            [f'bin/{program}', *args], user=user, group=user, text=True,
            extra_groups=[GROUP], env={})

    def read(self, user, length, times=1):
        """A new clone reads the start; returns what its last run counted."""
        image = f'disks/{len(os.listdir("disks"))}.hyb'
        self.run_as(user, 'qemu-hybrid', 'clone', 'disks/base.hyb', image,
                    '--no-tier')
        dump = self.run_as(user, 'qemu-io', '-f', 'hybrid', image,
                           *['-c', f'read -q 0 {length}'] * (times - 1),
                           '-c', f'read -v 0 {length}')
        self.assertEqual(bytes.fromhex(''.join(
            line[10:59] for line in dump.splitlines() if line[8:9] == ':')),
            DISK[:length])
        return json.loads(self.run_as(user, 'qemu-hybrid', 'status', '--json',
                                      image))['images'][0]['shared']

    def shelves(self):
        return {path.name: path.stat().st_mode & 0o777
                for path in Path('fast').glob('shared-*')}

    def test_what_another_user_has_forged_is_not_served(self):
        self.read(ALICE, CHUNK, times=2)
        self.assertEqual(self.read(BOB, BLOCK)['hit-bytes'], BLOCK)

        shelf = Path(f'fast/shared-u{ALICE}-all')
        digest = hashlib.sha256(b''.join(
            hashlib.sha256(DISK[at:at + BLOCK]).digest()
            for at in range(0, CHUNK, BLOCK))).digest()
        with (shelf / 'index').open('r+b') as index, \
                (shelf / 'data').open('r+b') as data:
            salt, = struct.unpack('<Q', os.pread(index.fileno(), 8, 8))
            seed = xxhash.xxh3_64_intdigest(digest, ~salt % 2**64)
            checksum = xxhash.xxh3_64_intdigest(bytes(BLOCK), seed) % 2**32
            data.write(bytes(BLOCK))
            os.pwrite(index.fileno(), struct.pack('<I', checksum),
                      3 * BLOCK + 8)
        for user in BOB, 0:
            shared = self.read(user, BLOCK)
            self.assertEqual((shared['hit-bytes'], shared['rejected-blocks']),
                             (0, 16))

    def test_root_is_trusted_by_the_block(self):
        self.read(0, BLOCK, times=2)
        shared = self.read(ALICE, BLOCK)
        self.assertEqual((shared['hit-bytes'], shared['read-bytes']),
                         (BLOCK, BLOCK))

    def test_a_shelf_is_as_private_as_its_bases(self):
        self.read(ALICE, CHUNK, times=2)
        self.assertEqual(self.shelves(), {f'shared-u{ALICE}-all': 0o755})

        os.chown('disks', 0, GROUP)
        os.chmod('disks', 0o770)
        self.read(ALICE, CHUNK, times=2)
        self.assertEqual(self.shelves(), {f'shared-u{ALICE}-g{GROUP}': 0o750})

        os.chown('disks/base.hyb', ALICE, ALICE)
        os.chmod('disks/base.hyb', 0o600)
        self.tool('gc', 'fast')
        self.assertEqual(self.shelves(), {})
        self.read(ALICE, CHUNK, times=2)
        self.assertEqual(self.shelves(), {f'shared-u{ALICE}': 0o700})

    def test_root_warms_a_private_base_for_its_owner(self):
        self.tool('clone', 'disks/base.hyb', 'vm.hyb')
        server = self.serve('vm.hyb')
        self.connect(server).pread(len(DISK), 0)
        self.tool('boot', 'end', 'vm.hyb')
        self.stop(server)
        self.tool('profile', 'disks/base.hyb', 'vm.hyb')
        self.tool('gc', 'fast', '--unused-for', '0')

        os.chown('disks/base.hyb', ALICE, ALICE)
        os.chmod('disks/base.hyb', 0o600)
        self.tool('warm', 'disks/base.hyb')
        self.assertEqual(self.read(ALICE, CHUNK)['hit-bytes'], CHUNK)
