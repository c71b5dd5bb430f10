# SPDX-License-Identifier: GPL-2.0-or-later
"""scripts/demo, with a real guest."""

import os
import re
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

DEMO = Path(__file__).resolve().parents[2] / 'scripts/demo'


def demo(*args):
    return subprocess.run([DEMO, *args], capture_output=True, text=True,
                          env={**os.environ, 'HYBRID_NO_BUILD': '1'},
                          check=False)


class Demo(unittest.TestCase):
    def test_later_boots_are_fast(self):
        with tempfile.TemporaryDirectory(prefix='demo, ') as folder:
            result = demo('--dir', folder, '--timeout', '1800')
        print(result.stdout, result.stderr, file=sys.stderr)
        self.assertEqual(result.returncode, 0)

        def mib(place):
            row = re.search(f'^{place}  +(.*)', result.stdout, re.MULTILINE)
            return [float(cell) for cell in row[1].split()[1::2]]

        first, second, new_guest = mib('base')
        self.assertGreater(first, 20)
        self.assertLess(second, first / 10)
        self.assertLess(new_guest, first / 10)
        self.assertGreater(mib('shared copy')[2], first * 0.9)
        self.assertGreater(mib('fast tier')[1], 0)

    def test_a_missing_image_is_refused(self):
        result = demo('/nonexistent.qcow2')
        self.assertEqual(result.returncode, 2)
        self.assertIn('cannot read', result.stderr)
