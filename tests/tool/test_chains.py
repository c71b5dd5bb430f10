# SPDX-License-Identifier: GPL-2.0-or-later
"""Images with layers between them and their base."""

import os
from pathlib import Path

from toolcase import BUSY, DAMAGED, KiB, MiB, ToolCase, noise


class ChainCase(ToolCase):
    def overlay(self, image, below, format_='hybrid', options=()):
        self.run_program('qemu-img', 'create', '-f', format_, '-b', below,
                         '-F', 'hybrid', *options, image)

    def assert_dirty_below(self, image, size):
        status = self.status(image)
        middle, base = status['backing-chain']
        self.assertEqual(middle['tiers'][0]['dirty-bytes'], size)
        self.assertEqual((status['home-complete'], base['sealed']),
                         (not size, True))
        self.assertEqual('layers below lack' in self.tool('status', image),
                         bool(size))
        self.assertIn(f'home_complete{{image="{image}"}} {int(not size)}',
                      self.tool('status', '--prometheus', image))


class Stopped(ChainCase):
    def setUp(self):
        super().setUp()
        self.lower_tier = self.clone()
        self.overlay('top.hyb', 'vm.hyb',
                     options=('-o', 'fast_file=top.fast,fast_size=4M'))
        # Only now, as making a layer would write these blocks back.
        self.scatter(count=4)
        self.data = self.contents()

    def test_status_and_writeback(self):
        self.assert_dirty_below('top.hyb', 16 * KiB)
        self.assertTrue(self.json('writeback', 'top.hyb')['home-complete'])
        self.assert_dirty_below('top.hyb', 0)
        frozen = Path('vm.hyb').read_bytes()
        for args in ('writeback', 'compact', 'salvage --give-up-data'):
            self.tool(*args.split(), 'top.hyb')
        self.assertTrue(Path('vm.hyb').read_bytes() == frozen)
        os.remove(self.lower_tier)
        self.assert_contents('top.hyb', self.data)

    def test_under_qcow2(self):
        self.overlay('top.qcow2', 'vm.hyb', 'qcow2')
        self.assert_dirty_below('top.qcow2', 16 * KiB)
        self.assertRegex(self.tool('status', '--count', 1, 'top.qcow2'),
                         'top.qcow2 +stopped.* 16 KiB')
        self.tool('writeback', 'top.qcow2')
        self.assert_dirty_below('top.qcow2', 0)
        self.run_program('qemu-img', 'create', '-f', 'qcow2', 'alone', '1M')
        for command in ('status', 'writeback', 'salvage'):
            self.fails(1, 'not in hybrid format', command, 'alone')

    def test_salvage_finds_the_damaged_layer(self):
        self.scatter('top.hyb', count=1, pattern=9)
        os.remove(self.lower_tier)
        self.fails(DAMAGED, 'vm.hyb is damaged', 'salvage', 'top.hyb')
        self.fails(0, 'lost above it too', 'salvage', 'top.hyb',
                   '--give-up-data')
        self.assert_contents('top.hyb',
                             b'\x09' * 4 * KiB + noise(4 * MiB)[4 * KiB:])

    def test_a_lower_layer_stays(self):
        os.mkdir('far')
        self.overlay('far/top.hyb', '../vm.hyb', options=(
            '-o', f'fast_file={self.folder}/ssd/far.fast,fast_size=4M'))
        self.overlay('top.qcow2', self.folder / 'vm.hyb', 'qcow2')
        for top in ('top.hyb', 'top.qcow2', 'far/top.hyb'):
            for command in ('remove', 'seal'):
                self.fails(1, " on 'vm.hyb'", command, 'vm.hyb')
            self.assert_contents(top, self.data)
            os.remove(top)
        self.tool('remove', 'vm.hyb')

    def test_a_chain_goes_in_any_order(self):
        self.overlay('a.hyb', 'top.hyb')
        images = ('vm.hyb', 'a.hyb', 'top.hyb')
        self.assertEqual(self.json('remove', '-n', *images),
                         self.json('remove', *images))
        self.assertEqual(self.files(), ['base.hyb', 'ssd/.qemu-hybrid-fast'])

    def test_sealing_the_top(self):
        result = self.json('seal', 'top.hyb')
        self.assertEqual(result['parent-id'],
                         self.json('verify', 'base.hyb')['content-id'])
        self.assertEqual(result['fast-dir'], str(self.folder / 'ssd'))
        for image in ('top.hyb', 'vm.hyb'):
            self.assert_contents(image, self.data)

    def test_copy(self):
        os.mkdir('far')
        self.fails(0, "shares the layer 'vm.hyb'", 'copy', 'top.hyb',
                   'new.hyb')
        result = self.json('copy', '--chain', 'top.hyb', 'far/new.hyb')
        self.assertEqual([each['image'] for each in result['copied-layers']],
                         [str(self.folder / 'far/new.1.hyb')])
        self.assert_contents('new.hyb', self.data)
        self.tool('remove', 'vm.hyb', 'top.hyb', 'new.hyb')
        self.assert_contents('far/new.hyb', self.data)

    def test_a_loop(self):
        self.run_program('qemu-img', 'rebase', '-u', '-b', 'top.hyb', '-F',
                         'hybrid', 'vm.hyb')
        for command in ('writeback', 'salvage', 'status', 'seal'):
            self.fails(1, 'loop', command, 'top.hyb')


class Running(ChainCase):
    def setUp(self):
        super().setUp()
        # With epochs, a layer has no dirty blocks once it is frozen.
        self.lower_tier = self.clone('vm.hyb', '--no-epochs')
        self.vm = self.guest('vm.hyb')
        self.vm.io('write -P 5 0 4k', 'flush')
        self.data = b'\5' * 4 * KiB + noise(4 * MiB)[4 * KiB:]

    def test_the_frozen_layer_is_left_alone(self):
        self.vm.snapshot('top.hyb')
        self.assertIn('vm.hyb: frozen', self.tool('status', 'vm.hyb'))
        for args in ('seal --force', 'remove --force', 'compact',
                     'unpin --all'):
            self.fails(BUSY, 'in use', *args.split(), 'vm.hyb')
        self.tool('copy', 'vm.hyb', 'backup.hyb')
        self.assert_contents('backup.hyb', self.data)

    def check_writeback(self, top, format_, named):
        self.vm.snapshot(top, format_)
        self.assert_dirty_below(top, 4 * KiB)
        self.assertTrue(self.json('writeback', named)['home-complete'])
        self.assert_dirty_below(top, 0)
        self.assertTrue(self.status('vm.hyb')['frozen'])
        os.remove(self.lower_tier)
        self.assert_contents('vm.hyb', self.data)

    def test_writeback_from_the_top(self):
        self.check_writeback('top.hyb', 'hybrid', 'top.hyb')

    def test_writeback_from_a_qcow2_top(self):
        self.check_writeback('top.qcow2', 'qcow2', 'top.qcow2')

    def test_writeback_of_the_frozen_layer(self):
        self.check_writeback('top.hyb', 'hybrid', 'vm.hyb')
