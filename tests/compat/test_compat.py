# SPDX-License-Identifier: GPL-2.0-or-later
"""Images that earlier versions made must open and read right, for good."""

import json
import os
import runpy
import subprocess
import tempfile
import unittest
from pathlib import Path

HERE = Path(__file__).resolve().parent
TOP = HERE.parent.parent
BIN = Path(os.environ.get('HYBRID_BIN', TOP / 'build/bin'))
SEALED = {'sealed', 'successor'}
IMAGES = sorted(SEALED | {'home', 'zstd', 'zlib', 'preallocated', 'crashed',
                          'clone', 'handed-over', 'tiers'})
RESCUE = runpy.run_path(str(TOP / 'tools/hybrid-rescue'))
JOURNAL_FEATURE, POINT_FEATURE, JOURNAL_RECORD = 2, 2, 8


def open_store(path):
    file = RESCUE['File'](str(path))
    return RESCUE['Store'](file, RESCUE['Superblock'](file),
                           RESCUE['Report']())


def records_of(store):
    for commit, _ in store._commits():
        yield from commit.records()


class Archive(unittest.TestCase):
    NAME = ''

    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)
        self.succeed('tar', 'xf', HERE / self.NAME)

    def succeed(self, *command):
        """A warning, as of a tier that is not recognised, is a failure."""
        result = subprocess.run(command, cwd=self.folder, capture_output=True,
                                text=True, check=False)
        self.assertEqual((result.returncode, result.stderr), (0, ''),
                         (command, result.stdout))
        return result.stdout

    def assert_reads_right(self, name):
        self.succeed(BIN / 'qemu-img', 'compare', '-f', 'hybrid', '-F', 'raw',
                     f'{name}.hyb', f'{name}.expected')
        self.succeed(BIN / 'qemu-img', 'check', f'{name}.hyb')

    def info(self, name):
        return json.loads(self.succeed(
            BIN / 'qemu-img', 'info', '--output=json',
            f'{name}.hyb'))['format-specific']['data']

    def write(self, name):
        for kind, suffix in (('hybrid', 'hyb'), ('raw', 'expected')):
            self.succeed(BIN / 'qemu-io', '-f', kind, '-c',
                         'write -P 9 1020k 3k', f'{name}.{suffix}')
        self.assert_reads_right(name)

    def assert_version_1_can_open(self, name):
        home = open_store(self.folder / f'{name}.hyb')
        self.assertEqual(home.super.raw[32:40], bytes(8))
        self.assertNotIn(JOURNAL_RECORD, dict(records_of(home)))


class Version1(Archive):
    NAME = 'version-1.tar.xz'

    def test_driver(self):
        for name in IMAGES:
            self.assert_reads_right(name)

    def test_independent_reader(self):
        for name in IMAGES:
            self.succeed(TOP / 'tools/hybrid-rescue', f'{name}.hyb', name)
            self.succeed('cmp', name, f'{name}.expected')

    def test_every_feature_is_there(self):
        fields, records, sections, slots = set(), set(), set(), set()
        for path in self.folder.iterdir():
            if path.suffix in ('.expected', '.raw'):
                continue
            store = open_store(path)
            fields |= store.super.fields.keys()
            slots |= {slot.state for slot in store.slots.values()}
            for kind, contents in records_of(store):
                records.add(kind)
                if kind == RESCUE['SECTION']:
                    sections.add((store.super.role, contents.u(32) >> 24))
        # Field 10 names features that version 1 does not have.
        self.assertEqual(fields, set(range(1, 14)) - {10})
        self.assertEqual(records, set(range(1, 8)))
        self.assertLessEqual({1, 2, 3, 4}, slots)
        self.assertEqual(sections, {(0, kind) for kind in (1, 2, 4, 5, 6, 24)}
                         | {(1, kind) for kind in (3, 4, 7, 16)})

    def test_writing(self):
        for name in sorted(set(IMAGES) - SEALED):
            self.write(name)
            self.assertFalse(self.info(name)['epochs'])
            self.assert_version_1_can_open(name)

    def test_amending_to_epochs(self):
        for name in sorted(set(IMAGES) - SEALED):
            self.succeed(BIN / 'qemu-img', 'amend', '-o', 'epochs=on',
                         f'{name}.hyb')
            self.write(name)
            self.assertTrue(self.info(name)['epochs'])

    def test_seals(self):
        for name in SEALED:
            self.succeed(BIN / 'qemu-hybrid', 'verify', '-q', f'{name}.hyb')
        content_id = self.info('sealed')['content-id']
        self.assertEqual(self.info('clone')['base-id'], content_id)
        self.assertEqual(self.info('successor')['parent-id'], content_id)

    def test_metadata(self):
        self.assertEqual(self.info('home')['bitmaps'],
                         [{'name': 'backup', 'granularity': 65536,
                           'recording': True, 'inconsistent': False}])
        self.assertEqual(self.info('clone')['boot']['pinned-bytes'], 128 << 10)
        tiers = self.info('tiers')
        self.assertEqual(tiers['write-mode'], 'writethrough')
        self.assertEqual([(tier['name'], tier['needed'])
                          for tier in tiers['tiers']],
                         [('ram', False), ('fast', False), ('warm', False),
                          ('archive', True)])


class Journal(Archive):
    NAME = 'journal.tar.xz'
    IMAGES = 'stopped', 'killed'

    def salvage_without_tier(self, name):
        """Returns whether it claims a recovery point."""
        (self.folder / f'{name}.fast').unlink()
        return 'goes back to' in subprocess.run(
            [BIN / 'qemu-img', 'check', '-r', 'all', '--image-opts',
             f'driver=hybrid,file.filename={name}.hyb,salvage=on'],
            cwd=self.folder, capture_output=True, text=True, check=True).stderr

    def assert_reads_alone(self, name, expected):
        subprocess.run([BIN / 'qemu-img', 'compare', '-F', 'raw',
                        f'{name}.hyb', expected], cwd=self.folder,
                       capture_output=True, check=True)

    def test_driver(self):
        for name in self.IMAGES:
            self.assert_reads_right(name)

    def test_independent_reader(self):
        for name in self.IMAGES:
            self.succeed(TOP / 'tools/hybrid-rescue', f'{name}.hyb', name)
            self.succeed('cmp', name, f'{name}.expected')

    def test_every_layer_is_there(self):
        for name, layers in ('stopped', {0}), ('killed', {0, 1, 2}):
            home = open_store(self.folder / f'{name}.hyb')
            self.assertLessEqual(layers, {
                contents.take(9)[8] for kind, contents in records_of(home)
                if kind == JOURNAL_RECORD})

    def test_writing(self):
        for name in self.IMAGES:
            self.write(name)

    def test_stopped_image_is_one_file(self):
        (self.folder / 'stopped.fast').unlink()
        self.assert_reads_alone('stopped', 'stopped.expected')

    def test_recovery_point(self):
        self.assertTrue(self.salvage_without_tier('killed'))
        self.assert_reads_alone('killed', 'killed.point')

    def test_version_1_is_told_what_to_do(self):
        """It prints field 10 for a feature that it lacks."""
        for name in self.IMAGES:
            found = open_store(self.folder / f'{name}.hyb').super
            self.assertEqual(found.raw[32], JOURNAL_FEATURE)
            self.assertRegex(found.fields[10],
                             b'^\1journal.*qemu-hybrid writeback')
            self.succeed(BIN / 'qemu-hybrid', 'writeback', f'{name}.hyb')
            self.assert_version_1_can_open(name)
            self.assert_reads_right(name)

    def test_no_point_once_version_1_has_written(self):
        """As a writer, it clears the autoclear bits that it does not know."""
        path = self.folder / 'killed.hyb'
        raw = bytearray(open_store(path).super.raw)
        self.assertTrue(raw[48] & POINT_FEATURE)
        raw[48] &= ~POINT_FEATURE
        raw[8:16] = RESCUE['hash64'](bytes(raw[16:])).to_bytes(8, 'little')
        with path.open('r+b') as file:
            for offset in RESCUE['SUPER_OFFSETS'][raw[24] % 2::2]:
                file.seek(offset)
                file.write(raw)
        self.assert_reads_right('killed')
        self.assertFalse(self.salvage_without_tier('killed'))
