# SPDX-License-Identifier: GPL-2.0-or-later
"""The recovery point and the journal, as the commands show and keep them."""

import json
import os
import re
import shutil
import signal
import struct
import time
from pathlib import Path

import nbd

from toolcase import (DAMAGED, LAZY, PAUSED, KiB, MiB, ToolCase, noise,
                      wait_until)

SEALED, JOURNAL = 1, 2
TIME = r'\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [+-]\d{4}'


def features(image):
    """The incompatible and the compatible ones, of the newest superblock."""
    area = Path(image).read_bytes()
    return max(struct.unpack_from('<QQQ', area, offset + 24)
               for offset in (0, 16384))[1:]


class EpochsCase(ToolCase):
    def io(self, *commands, options=LAZY, image='vm.hyb', status=0):
        self.run_program('qemu-io', '--image-opts',
                         *(f'-c{command}' for command in commands),
                         f'driver=hybrid,{options},file.filename={image}',
                         status=status)

    def leave_journal(self):
        """A stop leaves these overwrites in the journal."""
        self.io('write -P 1 0 4M')
        self.io('write -P 2 4k 4k', 'write -P 3 2M 8k')
        self.assertEqual(features('vm.hyb')[0], JOURNAL)
        return self.contents()

    def crash(self, *commands):
        self.io(*commands, 'flush', 'sigraise 9', status=-signal.SIGKILL)

    def metrics(self):
        return {name: int(value) for name, value in re.findall(
            r'(?m)^qemu_hybrid_(\w+)\{image="vm.hyb"\} (\d+)$',
            self.tool('status', '--prometheus', 'vm.hyb'))}


class Status(EpochsCase):
    def test_served_image_falls_behind_and_catches_up(self):
        self.create()
        server = self.serve('vm.hyb', '-o', PAUSED + ',recovery-age-ms=200')
        self.assertIn('point: up to date', self.tool('status', 'vm.hyb'))
        self.connect(server).pwrite(noise(8 * KiB), 0)
        wait_until(lambda: self.status()['recovery-point']['late'])
        point = self.status()['recovery-point']
        self.assertGreater(point['age-ms'], 200)
        self.assertEqual(point['bytes'], 8 * KiB)
        self.assertRegex(self.tool('status', 'vm.hyb'),
                         TIME + r', [\d.]+ s and 8 KiB behind, which is late')
        self.assertRegex(self.tool('status', '--count', 1, 'vm.hyb'),
                         'vm.hyb +late')
        metrics = self.metrics()
        self.assertGreater(metrics['recovery_point_age_seconds'], 0)
        self.assertLessEqual({
            'epochs': 1, 'recoverable': 1, 'recovery_point_late': 1,
            'recovery_point_behind_bytes': 8 * KiB,
            'recovery_point_timestamp_seconds': point['time-ms'] // 1000
        }.items(), metrics.items())

        self.tool('writeback', 'vm.hyb')
        self.assertLessEqual({
            'recovery_point_late': 0, 'recovery_point_age_seconds': 0,
            'journal_bytes': 0}.items(), self.metrics().items())
        self.assertEqual(features('vm.hyb')[0], 0)

    def test_writes_beyond_the_point_are_not_complete(self):
        self.create(options='fast_file=vm.fast,fast_size=4M')
        client = self.connect(self.serve('vm.hyb', '--no-boot-recording', '-o',
                                         PAUSED))
        client.zero(8 * MiB, 0, nbd.CMD_FLAG_NO_HOLE)
        client.flush()
        status = self.status()
        self.assertEqual(status['tiers'][0]['dirty-bytes'], 0)
        self.assertFalse(status['home-complete'])
        self.assertRegex(self.tool('status', 'vm.hyb'),
                         '(?s)not complete: its latest.*8 MiB behind')

    def assert_age_is_unknown(self):
        point = self.status()['recovery-point']
        self.assertEqual(sorted(point), ['bytes', 'journal-bytes', 'time-ms'])
        self.assertRegex(self.tool('status', 'vm.hyb'),
                         TIME + ', at least 4 KiB behind')
        self.assertEqual(
            sorted(name for name in self.metrics() if 'point' in name),
            ['recovery_point_behind_bytes',
             'recovery_point_timestamp_seconds'])

    def test_crashed_image(self):
        self.create()
        self.crash('write 0 4k')
        self.assert_age_is_unknown()

    def test_unreachable_image(self):
        self.create()
        self.guest('vm.hyb', socket='elsewhere').io('write 0 4k', 'flush')
        self.assert_age_is_unknown()

    def test_stopped_image(self):
        self.create()
        self.leave_journal()
        status = self.status()
        self.assertTrue(status['home-complete'])
        self.assertEqual(status['recovery-point']['bytes'], 0)
        self.assertRegex(self.tool('status', 'vm.hyb'),
                         'Home is complete.*\n  Journal: ')

    def test_no_point(self):
        for epochs, options, text in (('off', LAZY, 'none, as epochs are off'),
                                      ('on', LAZY + ',cache.no-flush=on',
                                       'none; ')):
            self.create(options='fast_file=vm.fast,fast_size=4M,epochs=' +
                        epochs)
            server = self.serve('vm.hyb', '-o', options)
            self.connect(server).pwrite(noise(4 * KiB), 0)
            self.assertIn('Recovery point: ' + text,
                          self.tool('status', 'vm.hyb'))
            self.assertEqual(self.status()['epochs'], epochs == 'on')
            self.assertEqual(self.metrics()['recoverable'], 0)
            self.stop(server)


class Salvage(EpochsCase):
    def test_says_the_time_before_and_after(self):
        self.create()
        data = self.leave_journal()
        began = time.time()
        self.crash('write -P 9 0 4k', 'write -P 9 1M 8M')
        os.remove('vm.fast')
        before = Path('vm.hyb').read_bytes()
        text = self.run_program('qemu-hybrid', 'salvage', 'vm.hyb',
                                status=DAMAGED).stdout
        when = re.search(f'takes vm.hyb back to ({TIME})', text)[1]
        layer, = json.loads(self.run_program(
            'qemu-hybrid', 'salvage', 'vm.hyb', '--json',
            status=DAMAGED).stdout)['layers']
        self.assertTrue(began - 1 < layer['recovery-point']['time-ms'] / 1000 <
                        time.time())
        self.assertTrue(Path('vm.hyb').read_bytes() == before)

        result = self.run_program('qemu-hybrid', 'salvage', 'vm.hyb',
                                  '--give-up-data')
        self.assertIn('has gone back to ' + when, result.stdout)
        self.assertNotIn('all of its data', result.stderr)
        self.assert_contents('vm.hyb', data)
        self.assertNotIn('back to', self.tool('salvage', 'vm.hyb'))

    def test_without_epochs_there_is_no_time(self):
        tier = self.clone('vm.hyb', '--no-epochs')
        self.io('write 0 4k')
        os.remove(tier)
        result = self.run_program('qemu-hybrid', 'salvage', 'vm.hyb',
                                  '--give-up-data')
        self.assertNotIn('back to', result.stdout + result.stderr)
        self.assertIn('reads as it did before', result.stderr)


class Journal(EpochsCase):
    def setUp(self):
        super().setUp()
        self.fast = self.clone()
        self.data = self.leave_journal()

    def test_writeback_and_compact_empty_it(self):
        for command in 'writeback', 'compact':
            self.tool(command, 'vm.hyb')
            self.assertEqual(features('vm.hyb')[0], 0)
            self.assert_contents('vm.hyb', self.data)
            self.leave_journal()

    def test_writeback_empties_that_of_a_stopped_lower_layer(self):
        self.run_program('qemu-img', 'create', '-f', 'hybrid', '-b', 'vm.hyb',
                         '-F', 'hybrid', 'top.hyb')
        self.tool('writeback', 'top.hyb')
        self.assertEqual(features('vm.hyb')[0], 0)
        self.assert_contents('top.hyb', self.data)

    def test_a_frozen_layer_is_whole_and_writeback_empties_it(self):
        guest = self.guest('vm.hyb')
        guest.io('write -P 5 0 4k')
        guest.snapshot('top.hyb')
        data = b'\5' * 4 * KiB + self.data[4 * KiB:]
        self.assertTrue(self.status('top.hyb')['home-complete'])
        shutil.copy('vm.hyb', 'backup.hyb')
        self.assert_contents('backup.hyb', data)
        self.assertEqual(features('vm.hyb')[0], JOURNAL)
        self.tool('writeback', 'top.hyb')
        self.assertEqual(features('vm.hyb')[0], 0)
        self.assert_contents('vm.hyb', data)

    def test_a_copy_has_the_journal_and_the_point(self):
        self.crash('write -P 9 0 4k', 'write -z 1M 1M')
        tier = self.json('copy', 'vm.hyb', 'new.hyb')['tiers']['fast']
        self.assert_contents('new.hyb', self.contents())
        os.remove(tier)
        self.assertIn('gone back',
                      self.tool('salvage', 'new.hyb', '--give-up-data'))
        self.assert_contents('new.hyb', self.data)

    def test_a_base_has_none(self):
        self.tool('import', 'vm.hyb', 'imported.hyb')
        self.tool('seal', 'vm.hyb')
        for image in 'imported.hyb', 'vm.hyb':
            self.assertEqual(features(image), (SEALED, 0))
            self.assert_contents(image, self.data)

    def test_the_setting_is_kept(self):
        self.clone('old.hyb', '--no-epochs')
        for image, epochs in ('vm.hyb', True), ('old.hyb', False):
            self.tool('copy', image, 'new-' + image)
            self.assertEqual(self.status('new-' + image)['epochs'], epochs)

    def test_serve_stops_with_home_complete(self):
        server = self.serve('vm.hyb', '-o', LAZY)
        self.connect(server).pwrite(b'\5' * 4 * KiB, 0)
        self.stop(server)
        os.remove(self.fast)
        self.assert_contents('vm.hyb', b'\5' * 4 * KiB + self.data[4 * KiB:])
