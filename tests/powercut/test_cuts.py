# SPDX-License-Identifier: GPL-2.0-or-later
"""Run hybrid-powercut, and make sure that it can fail."""

import os
import re
import subprocess
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get('HYBRID_BIN', TOP / 'build/bin'))
BROKEN = 3

STATES = 3000
ARCHIVE_SEED = 7    # the first life that starts with an archive
SYNCS = ['home-data', 'home-before-log', 'home-log', 'home-super',
         'home-savepoint', 'tier-before-log', 'tier-log', 'tier-super',
         'tier-savepoint', 'archive-before-log', 'archive-log',
         'archive-super']
ACTIVITIES = ['write', 'compress', 'zero', 'discard', 'flush', 'idle',
              'write-back', 'pin', 'boot', 'hand-over', 'open', 'recovery',
              'close', 'bitmap', 'resize', 'add-tier', 'remove-tier',
              'resize-tier', 'write-mode', 'compact', 'budget']
KILLED = ['write', 'compress', 'zero', 'discard', 'flush', 'idle',
          'write-back', 'recovery', 'close']


def powercut(*args):
    # The driver's warnings about missing tiers are as intended.
    result = subprocess.run([BIN / 'hybrid-powercut', *map(str, args)],
                            capture_output=True, text=True, check=False)
    return result.returncode, result.stdout, result.stderr[-1000:]


class PowerCuts(unittest.TestCase):
    def test_every_state_keeps_the_promises(self):
        status, output, errors = powercut('--states', STATES)
        self.assertEqual(status, 0, output + errors)
        self.assertGreaterEqual(
            int(re.search(r'verified (\d+) states', output)[1]), STATES)
        for covered in ([f'in sync {kind}' for kind in SYNCS] +
                        [f'during {name}' for name in ACTIVITIES] +
                        [f'killed during {name}' for name in KILLED] +
                        [f'lost during {name}' for name in KILLED] +
                        ['after kill', 'after cut', 'after resume',
                         'after loss', 'set-up device', 'set-up no-epochs',
                         'set-up floating', 'killed after resume',
                         'with faults']):
            self.assertIn(f'\n{covered}: ', '\n' + output)

    def test_same_seed_gives_same_trace(self):
        first, second = (powercut('--seed', 3, '--states', 1, '--verbose')[1]
                         for _ in range(2))
        self.assertIn('power cut', first)
        self.assertTrue(first == second)

    def test_notes_are_missed(self):
        status, output, errors = powercut('--states', STATES, '--drop-notes')
        self.assertEqual(status, BROKEN, output + errors)
        self.assertIn('with a resume file', output)

    def test_every_kind_of_sync_is_missed(self):
        for kind in SYNCS:
            with self.subTest(kind):
                status, output, errors = powercut(
                    '--seed', ARCHIVE_SEED if 'archive' in kind else 1,
                    '--states', STATES, '--drop-sync', kind)
                self.assertEqual(status, BROKEN, output + errors)
                print(f'# without {kind}: {output.strip()}')
