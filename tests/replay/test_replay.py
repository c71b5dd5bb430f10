# SPDX-License-Identifier: GPL-2.0-or-later
"""qemu-hybrid-replay: reading traces, and the policy on made-up loads."""

import csv
import os
import random
import subprocess
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
REPLAY = Path(os.environ.get('HYBRID_BIN', TOP / 'build/bin'),
              'qemu-hybrid-replay')
BLOCK, MiB = 4096, 1 << 20

PLAIN = ('time_s,dev,op,offset,length\n'
         '0.1,0,R,4096,512\n0.2,0,W,0,8192\n0.3,0,F,,\n')
LISTING = 'op,offset,length\nR,4096,512\nW,0,8192\nF,0,0\n'


def run(data, *args):
    return subprocess.run(
        [REPLAY, *args, '-'], capture_output=True, check=False,
        input=data.encode() if isinstance(data, str) else data)


def zstd(data):
    """A frame of stored blocks."""
    pieces = [data[at:at + 1000] for at in range(0, len(data), 1000)]
    return b'\x28\xb5\x2f\xfd\x00\x00' + b''.join(
        (len(piece) << 3 | (number == len(pieces))).to_bytes(3, 'little') +
        piece for number, piece in enumerate(pieces, 1))


def replay(requests, *args):
    """The rows, the first of which is for no tier."""
    trace = 'op,offset,length\n' + ''.join(
        f'{op},{block * BLOCK},{count * BLOCK}\n'
        for op, block, count in requests)
    result = run(trace, '--csv', *args)
    result.check_returncode()
    return [{key: value if key == 'rule' else float(value)
             for key, value in row.items()}
            for row in csv.DictReader(result.stdout.decode().splitlines())]


def skewed(count, op='R'):
    rng = random.Random(1)
    limits = rng.choices((1500, 10**6), (4, 1), k=count)
    return [(op, 1000 * rng.randrange(limit), 1) for limit in limits]


class Reading(unittest.TestCase):
    def assert_fails(self, message, data, *args):
        result = run(data, *args)
        self.assertEqual((result.returncode, result.stdout), (1, b''))
        self.assertIn(message, result.stderr.decode())

    def test_spellings(self):
        for data in (PLAIN, PLAIN.rstrip(), PLAIN.upper(), PLAIN.lower(),
                     PLAIN.replace('\n', '\r\n'), PLAIN.replace('\n', '\r'),
                     PLAIN.replace(',', ';').replace('.', ','),
                     PLAIN.replace(',', '\t'), PLAIN.replace(',', ' , '),
                     PLAIN.replace('\n', ',\n\n# remark\n,,,,\n'),
                     PLAIN.replace('0.1', '"0,1"').replace('R', '"Read"'),
                     PLAIN.replace('0.1', '#N/A').replace('4096', '4096.0'),
                     'A title\n\n' + PLAIN, zstd(PLAIN.encode()),
                     PLAIN.encode('utf-8-sig'), PLAIN.encode('utf-16'),
                     ('\ufeff' + PLAIN).encode('utf-16-be')):
            with self.subTest(data=data):
                self.assertEqual(run(data, '--list').stdout.decode(), LISTING)

    def test_long_compressed(self):
        text = ('op,offset,length\n' +
                ''.join(f'R,{i},1\n' for i in range(30000))).encode()
        self.assertEqual(run(zstd(text), '--list').stdout, text)
        self.assert_fails('cut short', zstd(text)[:-5])

    def test_sectors(self):
        for header, row, doubts in (('offset,length', '8,8', 2),
                                    ('offset,length', '8,4096', 1),
                                    ('offset,length', '4096,4096', 0),
                                    ('sector,length', '8,4096', 0),
                                    ('Sector,Sectors', '8,8', 0)):
            with self.subTest(header=header, row=row):
                result = run(f'op,{header}\nR,{row}\nF,,\n', '--list')
                self.assertEqual(result.stderr.count(b'are sectors'), doubts)
                self.assertEqual(b'R,4096,4096' in result.stdout, not doubts)
        self.assert_fails('number of sectors',
                          f'op,sector,sectors\nR,{1 << 60},8\n')

    def test_repeated_lists_add_up(self):
        self.assertEqual(
            replay(skewed(100), *'-s 4M -s 8M -r bar -r arc'.split()),
            replay(skewed(100), '-s', '4M,8M', '-r', 'bar,arc'))

    def test_devices_do_not_overlap(self):
        trace = 'length,offset,op,dev\n1,0,R,sda\n1,0,R,sdb\n1,5,R,sda\n'
        self.assertEqual(run(trace, '--list').stdout.split()[1:],
                         [b'R,0,1', b'R,1073741824,1', b'R,5,1'])

    def test_bad_traces(self):
        for message, data in (
                ('no header', ''), ('no header', '0,0,R,0,512\n'),
                ('no reads or writes', 'op,offset,length\n'),
                ('not text', b'\x1f\x8b\x08\x00\x00'),
                ("line 5: op is 'X'", PLAIN + '0,0,X,0,1\n'),
                ("line 5: offset is '-1'", PLAIN + '0,0,R,-1,1\n'),
                ("line 5: length is '4,096'", PLAIN + '0,0,R,0,"4,096"\n'),
                ('line 5: the row has 6 fields', PLAIN + '0,0,R,0,4,096\n'),
                ('line 5: the row has 4 fields', PLAIN + '0,0,R,0\n'),
                ('larger than an image', PLAIN + f'0,1,R,{1 << 49},1\n')):
            with self.subTest(message):
                self.assert_fails(message, data)

    def test_bad_options(self):
        self.assert_fails('not between', PLAIN, '--size', '1M')
        self.assert_fails('not between', PLAIN, '--size', 'nan')
        self.assert_fails('not a size', PLAIN, '--size', '8M,big')
        self.assert_fails('no rule', PLAIN, '--rule', 'mru')
        self.assert_fails('between 0 and 100', PLAIN, '--dirty-share', '101')


class Loads(unittest.TestCase):
    def test_misses_fall_with_size(self):
        none, small, large = replay(skewed(30000), '--size', '4M,16M')
        self.assertEqual(none['slow_reads'], 30000)
        self.assertLess(small['slow_reads'], 0.75 * 30000)
        self.assertLess(large['slow_reads'], 0.32 * 30000)
        self.assertLess(large['tier_written_bytes'], 7 * MiB)

    def test_rivals_work_and_write_more(self):
        _, ours, *rivals = replay(skewed(30000), '--size', '8M', '--rule',
                                  'bar,s3fifo,arc')
        for rival in rivals:
            self.assertLess(rival['slow_reads'], 0.35 * 30000)
            self.assertGreater(rival['tier_written_bytes'],
                               3 * ours['tier_written_bytes'])

    def test_no_reuse_costs_nothing(self):
        blocks = random.Random(1).sample(range(0, 1 << 26, 2), 20000)
        none, tier = replay([('R', block, 2) for block in blocks],
                            '--size', '10%')
        self.assertLessEqual(tier['disk_seconds'], none['disk_seconds'])
        self.assertLess(tier['tier_written_bytes'], MiB)

    def test_write_modes(self):
        for rule in 'bar', 's3fifo', 'arc', 'lru2', 'lru3':
            args = skewed(10000, 'W'), '--size', '16M', '--rule', rule
            self.assertLess(replay(*args)[1]['slow_writes'], 7000)
            self.assertEqual(replay(*args, '--writethrough')[1]['slow_writes'],
                             10000)
