# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges of partition tables."""

import unittest

from hybrid_update import lvm
from hybrid_update.errors import Refused
from hybrid_update.layout import LayoutMerge
from hybrid_update.merge.tree import Side
from hybrid_update.partitions import (FIRST_LOGICAL, MIB, Disk, Partition,
                                      match_partitions)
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


def with_volumes(**volumes):
    """Each volume is runs of a first extent and a length, on one partition."""
    group = lvm.Group(
        'vg', {'id': '"g"', 'seqno': '1', 'extent_size': '2048'},
        {1: {'id': '"p"', 'pe_start': '2048', 'pe_count': '49',
             'dev_size': '102400'}},
        {name: lvm.LogicalVolume({'id': f'"{name}"'},
                                 [lvm.Run(1, *run) for run in runs])
         for name, runs in volumes.items()})
    whole = disk(part(1, 1, 50, 'LVM2_member'))
    return whole._replace(groups=[lvm.format_group(group)], logical=[
        whole.volume(group, name, number)._replace(
            fs='ext4' if name == 'root' else '', uuid=name)
        for number, name in enumerate(volumes, FIRST_LOGICAL)])


class Groups(unittest.TestCase):
    OLD = with_volumes(root=[(0, 10)])

    def test_the_guests_volumes_make_way_for_the_bases(self):
        plan = merge(with_volumes(root=[(0, 12)], a=[(12, 4)], b=[(20, 2)]),
                     with_volumes(root=[(0, 10)], theirs=[(10, 5)]), self.OLD)
        group, = plan.groups
        self.assertEqual(
            {name: [run[1:] for run in volume.runs]
             for name, volume in group.logical.items()},
            {'root': [(0, 10), (15, 2)], 'theirs': [(10, 5)],
             'a': [(17, 3), (22, 1)], 'b': [(20, 2)]})
        self.assertEqual(plan.moves, [(14 * MIB, 19 * MIB, 3 * MIB),
                                      (17 * MIB, 24 * MIB, MIB)])
        self.assertEqual(plan.copies, [(22 * MIB, 24 * MIB)])
        self.assertEqual(lvm.parse(lvm.format_group(group)), group)

    def test_metadata_that_the_guest_left_alone_is_not_written(self):
        plan = merge(self.OLD, with_volumes(root=[(0, 20)]), self.OLD)
        self.assertEqual((plan.groups, len(plan.volumes)), ([], 1))

    def test_refusals_name_their_cause(self):
        base = with_volumes(root=[(0, 10)], data=[(10, 30)])
        for why, guest in {
            'no room for both': with_volumes(root=[(0, 30)]),
            'both added a volume vg/data':
            with_volumes(root=[(0, 10)], data=[(10, 1)]),
            'shrank volume vg/root': with_volumes(root=[(0, 9)]),
        }.items():
            with self.subTest(why), self.assertRaisesRegex(Refused, why):
                merge(guest, base, self.OLD)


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
        opaque, luks = (disk(part(1, 1, 50, kind))
                        for kind in ('LVM2_member', 'crypto_LUKS'))
        third = disk(ROOT, SWAP, part(3, 100, 9), size=200)
        for why, sides in {
            'an LVM physical volume': (opaque, opaque, opaque),
            'LUKS data': (luks, luks, luks),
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
