# SPDX-License-Identifier: GPL-2.0-or-later
"""Power cuts while room is taken from a stopped guest."""

import os
import random
import sys
from pathlib import Path

from folders import Recording, write_tree

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'tool'))

from toolcase import BIN, MiB, ToolCase, noise  # noqa: E402

STATES = int(os.environ.get('HYBRID_POOL_CUTS', 16))


class StoppedGuest(ToolCase):
    def prepare(self, budget):
        """Returns the recording of a budget that leaves it this much."""
        self.root = self.folder / 'host'
        self.tool('pool', self.root, '--size', 'auto')
        self.create(options='fast_file=host/vm.fast', size='8M')
        self.data = noise(8 * MiB)
        server = self.serve('vm.hyb')
        client = self.connect(server)
        for offset in reversed(range(0, 8 * MiB, MiB // 16)):
            client.pwrite(self.data[offset:offset + MiB // 16], offset)
        client.shutdown()
        self.stop(server)
        (self.root / '.qemu-hybrid-budget').write_text(str(budget))
        return Recording(self.root, [BIN / 'qemu-hybrid', 'pool', self.root,
                                     '--reclaim'])

    def try_cuts(self, recording, count=STATES):
        """Returns the different tiers that they have left."""
        tiers = set()
        for _, tree in recording.cuts(count, random.Random(count)):
            write_tree(self.root, tree)
            self.assertEqual(
                self.run_program('qemu-img', 'check', 'vm.hyb').stderr, '')
            self.assert_contents('vm.hyb', self.data)
            self.assertEqual(self.tier()['state'], 'active')
            tiers.add(hash(tree[self.root / 'vm.fast']))
        return tiers

    def test_shrinking(self):
        recording = self.prepare(4 * MiB)
        self.assertIn('punch', [event.kind for event in recording.events])
        self.assertGreater(len(self.try_cuts(recording)), 3)

        recording.events = [event for event in recording.events
                            if event.kind != 'sync']
        recording.events.insert(-1, recording.events[-1]._replace(
            kind='sync', target=self.root))
        with self.assertRaises(AssertionError):
            self.try_cuts(recording, 200)

    def test_emptying(self):
        recording = self.prepare(1)
        self.assertIn('truncate', [event.kind for event in recording.events])
        self.assertGreater(len(self.try_cuts(recording)), 1)
