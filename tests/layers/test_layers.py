# SPDX-License-Identifier: GPL-2.0-or-later
"""Calls go down the layers of docs/architecture.md only."""

import os
import re
import unittest
from pathlib import Path

from calls import call_graph, objects, rings, upward_calls

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build')) / 'qemu-build'
LARGEST_RING = 4

# The lowest comes first.
LAYERS = {
    'block/hybrid': [
        'plain/basics', 'plain/format', 'plain/maps', 'plain/policy', 'host',
        'codec', 'store', 'pool', 'base', 'tier', 'stack', 'mover', 'image',
        'check', 'glue', 'glue/monitor', 'glue/system'],
    'tools/qemu-hybrid': ['shared', 'commands', 'commands/serve', '.'],
}


class TestLayers(unittest.TestCase):
    maxDiff = None

    @classmethod
    def setUpClass(cls):
        cls.graphs = {top: call_graph(objects(BUILD, top)) for top in LAYERS}

    def test_every_source_is_built_and_in_a_layer(self):
        for top, graph in self.graphs.items():
            self.assertEqual(set(graph), {path.relative_to(TOP / top) for path
                                          in (TOP / top).rglob('*.c')})
            self.assertEqual({str(source.parent) for source in graph},
                             set(LAYERS[top]))

    def test_calls_go_down(self):
        for top, graph in self.graphs.items():
            self.assertEqual(upward_calls(graph, LAYERS[top]), [])

    def test_rings_are_small(self):
        for graph in self.graphs.values():
            self.assertEqual([sorted(map(str, ring)) for ring in rings(graph)
                              if len(ring) > LARGEST_RING], [])

    def test_private_headers_stay_in_their_folder(self):
        included = [
            (path, TOP / folder) for path in TOP.glob('block/**/*.[ch]')
            for folder in re.findall(r'#include "(.*)/private\.h"',
                                     path.read_text())]
        self.assertTrue(included)
        self.assertEqual([path for path, folder in included
                          if path.parent != folder], [])

    def test_a_knot_is_found(self):
        low, high, loose = Path('low/a.c'), Path('high/b.c'), Path('high/c.c')
        graph = {low: {high: 'up'}, high: {low: 'down'}, loose: {low: 'down'}}
        self.assertEqual(upward_calls(graph, ['low', 'high']),
                         ['low/a.c uses up in high/b.c'])
        self.assertEqual(rings(graph), {frozenset([low, high])})
