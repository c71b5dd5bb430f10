# SPDX-License-Identifier: GPL-2.0-or-later
"""Who calls whom, by the symbols of the built objects."""

import json
import subprocess
from pathlib import Path


def objects(build, under):
    """Each source below @under, as a path from there, and its object."""
    found = {}
    for unit in json.loads((build / 'compile_commands.json').read_text()):
        _, inside, source = unit['file'].partition(f'/{under}/')
        if inside and not source.startswith('trace'):
            found[Path(source)] = build / unit['output']
    return found


def symbols(path, option):
    listing = subprocess.run(['nm', '--extern-only', '--just-symbols', option,
                              path], check=True, text=True,
                             stdout=subprocess.PIPE)
    return listing.stdout.split()


def call_graph(units):
    """For each source, the others that it uses, with a symbol as proof."""
    home = {symbol: source for source, path in units.items()
            for symbol in symbols(path, '--defined-only')}
    return {source: {home[symbol]: symbol
                     for symbol in symbols(path, '--undefined-only')
                     if symbol in home}
            for source, path in units.items()}


def reachable(graph, start):
    seen, todo = set(), [start]
    while todo:
        for callee in graph[todo.pop()].keys() - seen:
            seen.add(callee)
            todo.append(callee)
    return seen


def rings(graph):
    """The largest sets of sources that all reach each other."""
    reach = {source: reachable(graph, source) for source in graph}
    return {frozenset(other for other in reach[source]
                      if source in reach[other])
            for source in graph if source in reach[source]}


def upward_calls(graph, layers):
    """Calls to another folder than the caller's that is not below it."""
    def height(source):
        return layers.index(str(source.parent))

    return [f'{caller} uses {symbol} in {callee}'
            for caller, callees in graph.items()
            for callee, symbol in callees.items()
            if height(callee) > height(caller)]
