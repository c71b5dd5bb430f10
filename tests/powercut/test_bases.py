# SPDX-License-Identifier: GPL-2.0-or-later
"""Power cuts while a base is made, and while its shared copy is filled."""

import os
import random
import subprocess
import sys
from pathlib import Path

from folders import FOLDER, Recording, write_tree

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'tool'))

from toolcase import BIN, KiB, ToolCase, noise  # noqa: E402

STATES = int(os.environ.get('HYBRID_BASE_CUTS', 48))
DISK = noise(320 * KiB) + bytes(384 * KiB) + b'text' * (336 * KiB)
IMAGE, BASE = 'host/hdd/vm.hyb', 'host/hdd/base.hyb'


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

    def test_clones_read_right_from_any_shared_copy(self):
        def verify(_):
            spoilt.update(path for path in pieces if path.exists() and
                          path.read_bytes() != pieces[path])
            self.assert_contents(IMAGE, DISK)
            self.tool('warm', BASE)
            self.assert_contents(IMAGE, DISK)

        self.boot_a_clone()
        self.tool('profile', BASE, IMAGE)
        copy, = self.root.glob('ssd/shared-*')
        write_tree(copy, {})
        recording = self.record('warm', self.folder / BASE)
        pieces = {path: data for path, data in
                  recording.tree(recording.events).items()
                  if path.parent == copy and data != FOLDER}
        spoilt = set()
        self.try_cuts(recording, verify)
        self.assertGreater(len(spoilt), len(pieces) // 2)
