# SPDX-License-Identifier: GPL-2.0-or-later
"""Power cuts while a base is made, and while its shared copy is filled."""

import os
import random
import subprocess
import sys
from pathlib import Path

from folders import SECTOR, Recording, read_tree, write_tree

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'tool'))

from toolcase import BIN, KiB, ToolCase, noise  # noqa: E402

STATES = int(os.environ.get('HYBRID_BASE_CUTS', 48))
DISK = noise(320 * KiB) + bytes(384 * KiB) + b'text' * (336 * KiB)
IMAGE, BASE = 'host/hdd/vm.hyb', 'host/hdd/base.hyb'
SHARED_SIZE = 1280 * KiB
CHANGES = 'pwritev,pwrite64,ftruncate,fallocate,renameat,unlinkat'


def mixture(versions, dice):
    """One of them, with some runs of sectors from the others, or unwritten."""
    data = bytearray(dice.choice(versions))
    for _ in range(dice.choice([0, 1, 4, 32]) if data else 0):
        at = dice.randrange(0, len(data), SECTOR)
        size = min(dice.choice([1, 8, 64]) * SECTOR, len(data) - at)
        other = dice.choice([*versions, b''])
        data[at:at + size] = other[at:at + size].ljust(size, b'\0')
    return data


def output(program, *args):
    result = subprocess.run([BIN / program, *args], capture_output=True,
                            text=True, check=False)
    return result.stdout


class Bases(ToolCase):
    def setUp(self):
        super().setUp()
        self.root = self.folder / 'host'
        os.makedirs('host/hdd')
        Path('disk.raw').write_bytes(DISK)
        self.importing = ['import', self.folder / 'disk.raw',
                          self.folder / BASE, '--fast-dir', self.root / 'ssd']

    def record(self, *args):
        return Recording(self.root, [BIN / 'qemu-hybrid', *args])

    def boot_a_clone(self):
        self.tool(*self.importing)
        self.tool('clone', BASE, IMAGE, '--fast-size', '4M')
        server = self.serve(IMAGE)
        self.connect(server).pread(len(DISK), 0)
        self.tool('boot', 'end', IMAGE)
        self.stop(server)

    def is_sealed(self, path):
        return '"sealed": true' in output('qemu-img', 'info', '--output=json',
                                          path)

    def assert_no_false_base(self, disk, *others):
        for path in Path('host/hdd').iterdir():
            if str(path) not in others and self.is_sealed(path):
                self.tool('verify', path)
                self.assert_contents(path, disk)

    def try_cuts(self, recording, verify, count=STATES):
        """`verify` is told whether the program had ended."""
        for point, tree in recording.cuts(count, random.Random(count)):
            write_tree(self.root, tree)
            try:
                verify(point == len(recording.events))
            except AssertionError as error:
                raise AssertionError(f'cut at {point} of '
                                     f'{len(recording.events)}') from error

    def assert_needs_syncs(self, recording, verify):
        """Without those of files, or of folders, some state is broken."""
        events = recording.events
        for kind in int, Path:
            recording.events = [event for event in events if not (
                event.kind == 'sync' and isinstance(event.target, kind))]
            with self.assertRaisesRegex(AssertionError, 'cut at'):
                self.try_cuts(recording, verify, 200)

    def test_import_leaves_nothing_or_the_whole_base(self):
        def verify(has_ended):
            if has_ended or os.path.exists(BASE):
                self.assertTrue(self.is_sealed(BASE))
            self.assert_no_false_base(DISK)

        recording = self.record(*self.importing)
        self.try_cuts(recording, verify)
        self.assert_needs_syncs(recording, verify)

    def test_seal_leaves_the_old_image_or_the_whole_base(self):
        def verify(has_ended):
            self.assertTrue(not has_ended or self.is_sealed(IMAGE))
            self.assert_contents(IMAGE, disk)
            self.assert_no_false_base(disk, BASE)

        self.boot_a_clone()
        self.scatter(IMAGE, 2)
        self.assertTrue(self.tier(IMAGE)['dirty-bytes'])
        disk = self.contents(IMAGE)
        recording = self.record('seal', self.folder / IMAGE)
        self.try_cuts(recording, verify)
        self.assert_needs_syncs(recording, verify)

    def test_profile_leaves_the_base_whole(self):
        self.boot_a_clone()
        self.try_cuts(
            self.record('profile', self.folder / BASE, self.folder / IMAGE),
            lambda _: (self.assertTrue(self.is_sealed(BASE)),
                       self.assert_no_false_base(DISK, IMAGE)), STATES // 3)

    def boot(self, image, disk):
        """Returns what the shared copy has served, and has rejected."""
        server = self.serve(image)
        self.assertEqual(self.connect(server).pread(len(disk), 0), disk)
        self.tool('boot', 'end', image)
        self.stop(server)
        shared = self.status(image)['shared']
        return shared['hit-bytes'], shared['rejected-blocks']

    def two_bases(self):
        """Each with a clone and a profile; returns the clones' disks."""
        disks = {}
        for name in 'ab':
            disk = noise(SHARED_SIZE, name)
            Path('disk.raw').write_bytes(disk)
            base, clone = f'host/hdd/{name}.hyb', f'host/hdd/{name}-vm.hyb'
            self.tool('import', 'disk.raw', base, '--fast-dir',
                      self.root / 'ssd')
            self.tool('clone', base, clone, '--no-tier')
            self.boot(clone, disk)
            self.tool('profile', base, clone)
            disks[clone] = disk
        return disks

    def test_clones_read_right_from_any_shared_copy(self):
        """
        Nothing of it is synced, and its index is mapped.  So a sector may be
        as it was at any earlier moment, and a file of any earlier length.
        """
        def remember(*command):
            self.tool(*command)
            history.append({path.name: path.read_bytes()
                            for path in shelf.iterdir()})

        disks = self.two_bases()
        shelf, = self.root.glob('ssd/shared-*')
        history = []
        remember('warm', 'host/hdd/b.hyb')
        os.rename('host/hdd/a.hyb', 'a.hyb')
        remember('gc', self.root / 'ssd')       # b moves into the slots of a
        os.rename('a.hyb', 'host/hdd/a.hyb')
        remember('warm', 'host/hdd/a.hyb')

        dice = random.Random(STATES)
        rejected = 0
        for state in range(STATES):
            write_tree(shelf, {})
            for name in sorted({name for files in history for name in files}):
                if dice.random() < 0.95:
                    versions = [files[name] for files in history
                                if name in files]
                    (shelf / name).write_bytes(mixture(versions, dice))
            for clone, disk in disks.items():
                self.assert_contents(clone, disk)
            if state % 8 == 0:
                rejected += sum(self.boot(clone, disk)[1] for _ in range(2))
                self.assertEqual(self.boot(clone, disk), (len(disk), 0))
        self.assertTrue(rejected)

    def test_a_writer_of_the_shared_copy_is_killed_at_each_step(self):
        def kill_at(number, *command):
            return subprocess.run(
                ['strace', '-fq', '-o', os.devnull, '-e', f'trace={CHANGES}',
                 '-e', f'inject={CHANGES}:signal=KILL:when={number}',
                 BIN / 'qemu-hybrid', *command],
                capture_output=True, check=False).returncode != 0

        disks = self.two_bases()
        shelf, = self.root.glob('ssd/shared-*')
        both = read_tree(shelf)
        kills = 0
        for number in 1, 2, 3, 5, 8, 13:
            write_tree(shelf, both)
            os.rename('host/hdd/a.hyb', 'a.hyb')
            kills += kill_at(number, 'gc', self.root / 'ssd')
            os.rename('a.hyb', 'host/hdd/a.hyb')
            kills += kill_at(number, 'warm', 'host/hdd/a.hyb')
            for clone, disk in disks.items():
                self.assert_contents(clone, disk)
                self.boot(clone, disk)
                self.assertEqual(self.boot(clone, disk), (len(disk), 0))
            self.assertEqual(self.json('gc', self.root / 'ssd')
                             ['kept-bytes'], 2 * SHARED_SIZE)
            self.assertEqual((shelf / 'data').stat().st_size, 2 * SHARED_SIZE)
        self.assertGreater(kills, 8)
