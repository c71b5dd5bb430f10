# SPDX-License-Identifier: GPL-2.0-or-later
"""The benchmarks still run, in miniature.  No time is judged."""

import os
import random
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
ROWS = {'random': 4, 'sequential': 3, 'first-writes': 2, 'skewed': 1,
        'iothreads': 2, 'convert': 6, 'compressed-boot': 1, 'big-tier': 6}


class Bench(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.trace = self.folder / 'trace.csv'
        self.trace.write_text('time_s,dev,op,offset,length\n' + ''.join(
            f'{i},0,R,{i * 37 % 500 * 8192},4096\n' for i in range(300)))

    def bench(self, program, *args):
        return subprocess.check_output(
            [TOP / 'bench' / program, *args], text=True,
            env=os.environ | {'HYBRID_NO_BUILD': '1'})

    def test_tables(self):
        disk = self.folder / 'disk.raw'
        disk.write_bytes(random.randbytes(2 << 20).hex().encode())
        for table, rows in ROWS.items():
            with self.subTest(table):
                text = self.bench('run', '--scale', '0.002', '--repeats', '1',
                                  '--guest', disk, '--boot-trace', self.trace,
                                  table)
                self.assertEqual(len(re.findall(r'(?m)[≤≥].*\|$', text)), rows)

    def test_growth(self):
        text = self.bench('run', '--scale', '0.002', '--repeats', '1',
                          'by-size', 'by-map')
        self.assertEqual(len(re.findall(r'(?m)^\| \d.* \d.*\|$', text)), 7)

    def test_neighbours(self):
        text = self.bench('run', '--scale', '0.002', '--repeats', '1',
                          'neighbours')
        self.assertEqual(len(re.findall(r'(?m)[≤≥].*\|$', text)), 2)

    def test_pool(self):
        text = self.bench('pool', 'full', '--clones', '3', '--ssd', '32',
                          '--flushes', '20')
        for working, syncs in re.findall(r'(\d) of 3 \| (\d+) of 60', text):
            self.assertEqual(working, '3')
            self.assertLess(int(syncs), 30)
        self.assertEqual(text.count(' of 60'), 3)
        self.assertIn('pool / best', self.bench(
            'pool', 'mixes', self.trace, '--idle', '1', '--swap', '--ssd', '32',
            '--seconds', '0'))
        self.assertRegex(self.bench('pool', 'scale', '--guests', '2', '--busy',
                                    '1', '--idle', '0'), r'\| 2 \| \d')
        self.assertIn('| 0 |', self.bench('pool', 'kills', '--rounds', '2'))

    def test_traces(self):
        text = self.bench('traces', self.trace, '--setup', 'default',
                          '--setup', 'sealed', '--folder', self.folder)
        self.assertEqual(len(re.findall(r'(?m)^\| .* \d s \|$', text)), 2)

    def test_versions(self):
        text = self.bench('versions', self.trace, '--changed', '0')
        self.assertRegex(text, r'\| 2 \| 0% \| 0 \|')

    def test_storm(self):
        text = self.bench('storm', self.trace, '--clones', '2', '--repeats',
                          '1', '--page-cache', 'off', '--contenders', 'hybrid')
        row = text.splitlines()[-1].strip('| ').split(' | ')
        self.assertEqual((row[:2], row[6]), (['2', 'hybrid'], '0'))
