# SPDX-License-Identifier: GPL-2.0-or-later
"""The commands that change an image, on a stopped and on a running one."""

import os
import subprocess

from toolcase import (BUSY, DAMAGED, INTERRUPTED, LAZY, USAGE, KiB, MiB,
                      ToolCase, noise, wait_until)


class Stopped(ToolCase):
    def setUp(self):
        super().setUp()
        self.create(base=noise(8 * MiB))
        self.scatter()
        self.data = self.contents()

    def begin(self):
        pass

    def end(self):
        self.assert_contents('vm.hyb', self.data)
        self.run_program('qemu-img', 'check', 'vm.hyb')

    def test_pin_and_unpin(self):
        self.begin()
        self.assertEqual(self.json('pin', 'vm.hyb', '1 MiB', '2.5m'),
                         {'manual-pinned-bytes': 2560 * KiB})
        self.assertGreaterEqual(self.tier()['used-bytes'], 2560 * KiB)
        self.assertIn('2 MiB', self.tool('unpin', 'vm.hyb', '3M', '1M'))
        self.fails(1, 'their share', 'pin', 'vm.hyb', '--all')
        self.fails(1, 'within the disk', 'pin', 'vm.hyb', '1G', '1')
        self.tool('pin', 'vm.hyb', 32 * MiB - 1, 1)
        self.tool('unpin', 'vm.hyb', '--all')
        self.assertEqual(self.status()['manual-pinned-bytes'], 0)
        self.end()

    def test_writeback(self):
        self.begin()
        self.assertEqual(self.json('writeback', 'vm.hyb'),
                         {'home-complete': True})
        os.remove('vm.fast')
        self.end_without_check()

    def end_without_check(self):
        self.assert_contents('vm.hyb', self.data)

    def test_life_of_a_tier(self):
        self.begin()
        os.mkdir('nvme')
        for size in (32, 4):
            self.tool('tier', 'resize', 'vm.hyb', 'fast', f'{size}M')
            self.assertEqual(self.tier()['size'], size * MiB)
        os.rename('vm.fast', 'nvme/moved')
        self.tool('tier', 'move', 'vm.hyb', 'fast', 'nvme/moved')
        self.assertEqual(self.tier()['file'], str(self.folder / 'nvme/moved'))
        self.fails(1, 'holds data', 'tier', 'add', 'vm.hyb', 'warm',
                   'base.raw',
                   '8M')
        self.tool('tier', 'add', 'vm.hyb', 'warm', 'vm.warm', '8M')
        self.tool('tier', 'remove', 'vm.hyb', 'fast', '--delete')
        self.assertEqual(self.json('tier', 'remove', 'vm.hyb',
                                   'warm')['tiers'], [])
        self.assertEqual(self.files(), ['base.raw', 'vm.hyb', 'vm.warm'])
        self.end()

    def test_compact(self):
        self.tool('tier', 'remove', 'vm.hyb', 'fast')
        self.run_program('qemu-io', '-dunmap', 'vm.hyb', '-cwrite 16M 16M',
                         '-cwrite -zu 16M 15M')
        self.data = self.contents()
        length = os.path.getsize('vm.hyb')
        self.begin()
        self.assertIn('Compacted', self.tool('compact', 'vm.hyb'))
        self.assertLess(os.path.getsize('vm.hyb'), length - 8 * MiB)
        self.end()


class Running(Stopped):
    def begin(self):
        self.server = self.serve('vm.hyb', '-o', LAZY)

    def end(self):
        self.stop(self.server)
        super().end()

    def end_without_check(self):
        self.stop(self.server)
        super().end_without_check()

    def test_ctrl_c_calls_a_removal_off(self):
        self.server = self.serve('vm.hyb', '-o', LAZY + ',rate-limit=1')
        removal = self.start('qemu-hybrid', 'tier', 'remove', 'vm.hyb', 'fast',
                             '--delete', '-p', stderr=subprocess.PIPE)
        self.assertIn(b'Emptying [', removal.stderr.readline())
        self.stop(removal, INTERRUPTED)
        wait_until(lambda: self.tier()['state'] == 'active')
        self.end()

    def test_what_needs_a_stopped_image(self):
        self.begin()
        for args in (['copy', 'vm.hyb', 'new.hyb'], ['remove', 'vm.hyb'],
                     ['remove', '--force', 'vm.hyb'], ['serve', 'vm.hyb'],
                     ['salvage', 'vm.hyb', '--give-up-data']):
            self.fails(BUSY, 'in use', *args)
        self.end()


class Mistakes(ToolCase):
    def test_usage(self):
        for args in ('pin x 1', 'pin x 1 2 --all', 'pin x -- -1 2',
                     'boot go x',
                     'tier grow x fast', 'tier add x ssd f', 'tier add x fast',
                     'tier resize x fast big', 'tier remove x fast f',
                     'serve a b --name c', 'serve a --clients 0'):
            with self.subTest(args):
                self.fails(USAGE, '--help', *args.split())

    def test_a_stopped_image_has_no_boot(self):
        self.create()
        self.fails(1, 'no guest', 'boot', 'begin', 'vm.hyb')

    def test_salvage_changes_nothing_unless_told(self):
        self.create()
        self.assertTrue(self.json('salvage', 'vm.hyb')['sound'])
        self.scatter()
        data = self.contents()
        os.rename('vm.fast', 'away')
        self.fails(1, 'qemu-hybrid salvage', 'status', 'vm.hyb')
        self.fails(DAMAGED, '--give-up-data', 'salvage', 'vm.hyb')
        os.rename('away', 'vm.fast')
        self.assert_contents('vm.hyb', data)

        os.remove('vm.fast')
        self.assertIn('sound now',
                      self.tool('salvage', 'vm.hyb', '--give-up-data'))
        self.assert_contents('vm.hyb', bytes(32 * MiB))
        self.tool('tier', 'add', 'vm.hyb', 'fast', 'vm.fast')
        self.assertEqual(self.tier()['state'], 'active')
