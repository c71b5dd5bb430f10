# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges of partition tables."""

import unittest

from hybrid_update.errors import Refused
from hybrid_update.layout import (MIB, Disk, LayoutMerge, Partition,
                                  match_partitions)
from hybrid_update.merge.tree import Side
from hybrid_update.ranges import Ranges


def part(number, start, size, fs='ext4', **more):
    return Partition(number, start * MIB, size * MIB, {'type': '83'}, fs,
                     **{'uuid': f'id{number}'} | more)


def disk(*partitions, size=100, kind='dos', loader='old'):
    return Disk(size * MIB, {'label': kind}, list(partitions), loader)


ROOT, SWAP = part(1, 1, 50), part(2, 51, 49, 'swap')
OLD = disk(ROOT, SWAP)


def merge(guest, base=OLD, old=OLD, written=((2, 3),), prefer=None):
    return LayoutMerge(
        old, guest, base, match_partitions(old, base, True),
        Ranges((a * MIB, b * MIB) for a, b in written),
        lambda partition: partition.number == 1, prefer).run()


class Layout(unittest.TestCase):
    def test_root_grows_and_swap_moves(self):
        guest = disk(part(1, 1, 150), part(2, 151, 49, 'swap'), size=200)
        plan = merge(guest)
        self.assertEqual(plan.disk.partitions, guest.partitions)
        self.assertEqual(plan.disk.size, guest.size)
        self.assertEqual([start for start, _ in plan.copies], [151 * MIB])
        self.assertEqual(len(plan.volumes), 1)

    def test_the_base_grows(self):
        base = disk(part(1, 1, 150), part(2, 151, 49, 'swap'), size=200)
        self.assertEqual(merge(OLD, base).disk[:3], base[:3])

    def test_partitions_match_by_mount_point_before_number(self):
        old = disk(part(1, 1, 9, mount=''), part(2, 10, 9, mount='/home'))
        new = disk(part(1, 1, 9, mount='/boot'), part(2, 10, 9, mount=''))
        self.assertEqual(match_partitions(old, new, False),
                         {1: new.partitions[1]})

    def test_boot_loaders(self):
        mine, theirs = (OLD._replace(loader=name) for name in 'gb')
        self.assertEqual(merge(mine).copies, OLD.loader_ranges)
        self.assertEqual(merge(OLD, theirs).copies, [])
        self.assertIn(('conflict', 'the disk', 'both changed the boot loader',
                       ''), merge(mine, theirs).steps)
        self.assertEqual(merge(mine, theirs, prefer=Side.BASE).copies, [])
        self.assertTrue(merge(mine, theirs, prefer=Side.GUEST).copies)

    def test_data_outside_partitions_is_mentioned(self):
        step, = merge(OLD._replace(size=200 * MIB),
                      written=[(150, 151)]).steps
        self.assertIn(f'{MIB} bytes', step.detail)

    def test_refusals_name_their_cause(self):
        lvm = disk(part(1, 1, 50, 'LVM2_member'))
        third = disk(ROOT, SWAP, part(3, 100, 9), size=200)
        for why, sides in {
            'an LVM physical volume': (lvm, lvm, lvm),
            'shrank partition 1': (disk(part(1, 1, 40), SWAP),),
            'moved partition 1': (disk(part(1, 2, 49), SWAP),),
            'reformatted': (disk(part(1, 1, 50, 'xfs'), SWAP),),
            'from dos to gpt': (disk(ROOT, SWAP, kind='gpt'),),
            'hibernated': (disk(ROOT, SWAP._replace(fs='swsuspend')),),
            'added partition 3': (third, third),
            'would overlap': (third, disk(ROOT, part(2, 51, 60, 'swap'))),
            'btrfs in the new base': (OLD, disk(part(1, 1, 50, 'btrfs'))),
            'none to match': (OLD, disk(SWAP)),
        }.items():
            with self.subTest(why), self.assertRaisesRegex(Refused, why):
                merge(*sides)
