# SPDX-License-Identifier: GPL-2.0-or-later
"""Images that version 1 made must open and read right, for good."""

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


class Version1(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)
        self.succeed('tar', 'xf', HERE / 'version-1.tar.xz')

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

    def test_driver(self):
        for name in IMAGES:
            self.assert_reads_right(name)

    def test_independent_reader(self):
        for name in IMAGES:
            self.succeed(TOP / 'tools/hybrid-rescue', f'{name}.hyb', name)
            self.succeed('cmp', name, f'{name}.expected')

    def test_every_feature_is_there(self):
        rescue = runpy.run_path(str(TOP / 'tools/hybrid-rescue'))
        fields, records, sections, slots = set(), set(), set(), set()
        for path in self.folder.iterdir():
            if path.suffix in ('.expected', '.raw'):
                continue
            file = rescue['File'](str(path))
            store = rescue['Store'](file, rescue['Superblock'](file),
                                    rescue['Report']())
            fields |= store.super.fields.keys()
            slots |= {slot.state for slot in store.slots.values()}
            for commit, _ in store._commits():
                for kind, contents in commit.records():
                    records.add(kind)
                    if kind == rescue['SECTION']:
                        sections.add((store.super.role, contents.u(32) >> 24))
        # Field 10 names features that version 1 does not have.
        self.assertEqual(fields, set(range(1, 14)) - {10})
        self.assertEqual(records, set(range(1, 8)))
        self.assertLessEqual({1, 2, 3, 4}, slots)
        self.assertEqual(sections, {(0, kind) for kind in (1, 2, 4, 5, 6, 24)}
                         | {(1, kind) for kind in (3, 4, 7, 16)})

    def test_writing(self):
        for name in sorted(set(IMAGES) - SEALED):
            for kind, suffix in (('hybrid', 'hyb'), ('raw', 'expected')):
                self.succeed(BIN / 'qemu-io', '-f', kind, '-c',
                             'write -P 9 1020k 3k', f'{name}.{suffix}')
            self.assert_reads_right(name)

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
