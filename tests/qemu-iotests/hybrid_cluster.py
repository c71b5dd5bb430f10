# SPDX-License-Identifier: GPL-2.0-or-later
"""Guests that write throughout, on hosts that share home but not the tier."""

import itertools
import json
import os
import struct
import subprocess

import iotests
from hybrid_lib import (
    BLOCK,
    LAZY,
    MiB,
    file_node,
    hybrid_node,
    noise,
    wait_until,
)
from hybrid_churn import BusyTestCase

# What hybrid_writer.s does
COUNT_ADDRESS, BLOCKS, STRIDE = 0x7000, 16, 37

_serial = itertools.count()


class Guest(iotests.VM):
    def __init__(self, node, *args):
        super().__init__(path_suffix=f'-{next(_serial)}')
        self._qmp_timer = 120
        self._args = [
            '-nodefaults',
            '-m',
            '8',
            '-machine',
            'pc,smm=off',
            '-blockdev',
            json.dumps(node),
            '-device',
            'virtio-blk,drive=disk',
            *args,
        ]

    @property
    def _base_args(self):
        return ['tcg' if arg == 'qtest' else arg for arg in super()._base_args]

    def quit(self):
        self.shutdown(timeout=120)

    def status(self):
        return self.cmd('query-hybrid', node_name='disk')

    def tier(self):
        return self.status()['tiers'][0]

    def count(self):
        count = int(
            self.hmp(f'xp/wx {COUNT_ADDRESS}')['return'].split()[1], 16
        )
        assert count != 0xFFFFFFFF, 'the guest has met an error or wrong data'
        return count

    def write_a_round(self):
        """Wait until the guest has checked and rewritten every block."""
        goal = self.count() + BLOCKS + 1
        wait_until(lambda: self.count() >= goal, 'the guest')

    def enable(self, *capabilities):
        self.cmd(
            'migrate-set-capabilities',
            capabilities=[
                {'capability': name, 'state': True} for name in capabilities
            ],
        )

    def await_migration(self, status):
        def reached():
            now = self.cmd('query-migrate')
            assert now.get('status') != 'failed' or status == 'failed', now
            return now.get('status') == status

        wait_until(reached, f'the migration to be {status}')

    def await_running(self):
        wait_until(
            lambda: self.cmd('query-status')['running'], 'the guest to run'
        )

    def settle(self):
        wait_until(lambda: not self.status()['pending-bytes'], 'the mover')


class ClusterTestCase(BusyTestCase):
    def disk_contents(self):
        """The guest's program, zeroes for it, and data it leaves alone."""
        source = os.path.join(os.path.dirname(__file__), 'hybrid_writer.s')
        subprocess.run(['as', '-o', self.path('o'), source], check=True)
        subprocess.run(
            ['objcopy', '-O', 'binary', '-j', '.text', self.path('o')],
            check=True,
        )
        with open(self.path('o'), 'rb') as sector:
            return sector.read().ljust(2 * MiB, b'\0') + noise(
                self.SIZE - 2 * MiB
            )

    def blank_tier(self, name):
        return file_node(self.raw_file(name, b''))

    def launch(self, home, options=None, *args):
        guest = Guest(hybrid_node(home, {**LAZY, **(options or {})}), *args)
        self.addCleanup(guest.kill)
        guest.launch()
        return guest

    def destination(self, home, options=None, *args):
        guest = self.launch(home, options, '-incoming', 'defer', *args)
        guest.uri = f'unix:{iotests.sock_dir}/migration-{next(_serial)}'
        return guest

    def begin(self, source, target, *capabilities):
        source.enable('return-path', *capabilities)
        target.enable('return-path', *capabilities)
        target.cmd('migrate-incoming', uri=target.uri)
        source.cmd('migrate', uri=target.uri)

    def migrate(self, source, target, *capabilities):
        self.begin(source, target, *capabilities)
        source.await_migration('completed')
        target.await_running()
        source.quit()
        target.write_a_round()

    def end(self, guest, home, contents, options=None):
        """Quit, and compare the whole disk with what the guest has written."""
        guest.cmd('stop')
        count = guest.count()
        guest.quit()
        daemon = self.serve(home, {'read-only': True, **(options or {})})
        actual, expected = daemon.read(0, self.SIZE), bytearray(contents)

        # The last write may have reached the disk without being counted.
        for n in range(count - BLOCKS, count + 1):
            offset = MiB + n * STRIDE % BLOCKS * BLOCK
            block = struct.pack('<I', n) * (BLOCK // 4)
            if n < count or actual[offset:offset + BLOCK] == block:
                expected[offset:offset + BLOCK] = block
        self.assert_same(actual, expected)
        daemon.stop()

    def there_and_back(self, home, contents, options):
        """`options` are the first host's, which give it the image's tier."""
        first = self.launch(home, options)
        first.write_a_round()
        self.assertGreater(first.tier()['dirty-bytes'], 0)

        second = self.destination(
            home, {**options, 'fast': self.blank_tier('second.fast')}
        )
        self.migrate(first, second)
        self.assertGreater(second.tier()['dirty-bytes'], 0)

        third = self.destination(home, options)
        self.migrate(second, third)
        self.assertEqual(third.tier()['state'], 'active')
        self.end(third, home, contents, options)
        self.assertIn('is stale', third.get_log())
        self.assertNotIn('warning', second.get_log())
