# SPDX-License-Identifier: GPL-2.0-or-later
"""Odd names, and files that are renamed, replaced or deleted."""

import os
import shutil
from pathlib import Path

from toolcase import MiB, ToolCase, noise


class Names(ToolCase):
    def test_colons(self):
        Path('nbd:disk').write_bytes(noise(MiB))
        for args in ('import nbd:disk os:12 --fast-dir s:sd', 'verify os:12',
                     'import --untrusted nbd:disk os:13', 'gc os:12',
                     'clone os:12 json:vm', 'status json:vm', 'map json:vm',
                     'pin json:vm 0 4k', 'writeback json:vm',
                     'compact json:vm',
                     'tier add json:vm warm w:arm 4M', 'salvage json:vm',
                     'copy json:vm file:new', 'remove json:vm',
                     'seal file:new', 'clone file:new a:b'):
            self.tool(*args.split())
        self.assert_contents('./a:b', noise(MiB))
        self.guest('./a:b')
        self.assertTrue(self.status('a:b')['live'])
        self.fails(1, 'No such file', 'status', 'os:14')

    def test_links(self):
        os.mkdir('hdd')
        self.create('hdd/vm.hyb')
        self.scatter('hdd/vm.hyb')
        data = self.contents('hdd/vm.hyb')
        os.symlink('hdd', 'folder')
        os.symlink('folder/vm.hyb', 'link')
        self.tool('copy', 'link', 'folder/new.hyb')
        self.tool('writeback', 'link')
        self.tool('seal', 'link')
        for image in ('hdd/vm.hyb', 'hdd/new.hyb'):
            self.assert_contents(image, data)
        self.tool('remove', 'folder/new.hyb')
        self.assertEqual(os.listdir('hdd'), ['vm.hyb'])

    def writes(self, image):
        status = self.status(image)
        self.assertTrue(status['live'])
        return status['guest']['writes']

    def test_a_running_image_is_renamed_and_replaced(self):
        self.create('vm.hyb', None)
        self.guest('vm.hyb', socket='run/vm.qmp').io('write 0 4k')
        os.rename('vm.hyb', 'old.hyb')
        self.assertEqual(self.writes('old.hyb'), 1)
        self.create('vm.hyb', None)
        self.guest('vm.hyb')
        self.assertEqual((self.writes('old.hyb'), self.writes('vm.hyb')),
                         (1, 0))

    def test_two_disks_of_a_guest_trade_names(self):
        for name in 'ab':
            self.clone(name)
        self.guest('a', 'b').io('write 0 4k')
        for old, new in ('ax', 'ba', 'xb'):
            os.rename(old, new)
        self.assertEqual((self.writes('a'), self.writes('b')), (0, 1))

    def test_a_served_image_moves_with_its_folder(self):
        os.mkdir('hdd')
        self.clone('hdd/vm.hyb')
        self.connect(self.serve('hdd/vm.hyb')).pwrite(b'x' * 4096, 0)
        os.rename('hdd', 'moved')
        self.assertEqual(self.writes('moved/vm.hyb'), 1)
        self.tool('writeback', 'moved/vm.hyb')

    def orphans(self):
        return [each['file']
                for each in self.json('gc', self.folder / 'ssd')[
                    'orphaned-tiers']]

    def test_gc_offers_only_what_nothing_wants(self):
        os.makedirs('a/hdd')
        os.makedirs('a/other/deep')
        tier = self.clone('a/hdd/vm.hyb')
        for old, new in (('a/hdd/vm.hyb', 'a/hdd/new.hyb'),
                         ('a/hdd/new.hyb', 'a/other/deep/vm.hyb')):
            os.rename(old, new)
            self.assertEqual(self.orphans(), [])
        guest = self.guest('a/other/deep/vm.hyb')
        os.remove('a/other/deep/vm.hyb')
        self.assertEqual(self.orphans(), [])
        guest.process.kill()
        guest.process.wait()
        self.assertEqual(self.orphans(), [tier])
        self.clone('a/other/deep/vm.hyb')
        self.assertEqual(self.orphans(), [tier])

    def test_gc_keeps_the_copy_of_a_renamed_base(self):
        self.clone()
        guest = self.guest('vm.hyb')
        self.tool('boot', 'begin', 'vm.hyb')
        guest.io('read 0 1M')
        self.tool('boot', 'end', 'vm.hyb')
        guest.stop()
        os.rename('base.hyb', 'renamed.hyb')
        self.assertGreaterEqual(self.json('gc', 'ssd')['kept-bytes'], MiB)

    def test_remove_leaves_a_tier_to_whoever_needs_it(self):
        self.create()
        self.scatter()
        data = self.contents()
        os.rename('vm.hyb', 'moved.hyb')
        shutil.copy('moved.hyb', 'vm.hyb')
        self.fails(0, 'Another copy', 'remove', 'vm.hyb')
        shutil.copy('moved.hyb', 'copy.hyb')
        self.fails(0, 'Another copy', 'remove', 'moved.hyb')
        self.assert_contents('copy.hyb', data)
