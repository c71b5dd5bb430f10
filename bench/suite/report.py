# SPDX-License-Identifier: GPL-2.0-or-later
"""Results as Markdown tables and as plots."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .rig import Samples

PLOTTED = 'random', 'first-writes', 'skewed'


@dataclass
class Target:
    """A bound on a contender's result, or on its ratio to a peer's."""
    contender: str
    peer: str | None
    bound: float
    at_most: bool = False


@dataclass
class Row:
    label: str
    samples: Samples
    targets: Sequence[Target] = ()


def number(value: float) -> str:
    return f'{value:,.0f}' if value >= 100 else f'{value:.3g}'


def cell(values: list[float]) -> str:
    """The median, and half of the range."""
    middle = median(values)
    if len(values) == 1 or not middle:
        return number(middle)
    return f'{number(middle)} ±{(max(values) - min(values)) / 2 / middle:.0%}'


def result(row: Row, target: Target) -> float:
    values = row.samples[target.contender]
    if target.peer:
        values = [ours / theirs for ours, theirs
                  in zip(values, row.samples[target.peer])]
    return median(values)


def ratio(row: Row, target: Target) -> str:
    if not target.peer:
        return ''
    return f'{target.contender} {number(result(row, target))}× {target.peer}'


def verdict(row: Row, target: Target) -> str:
    value = result(row, target)
    met = value <= target.bound if target.at_most else value >= target.bound
    return (f'{ratio(row, target) or target.contender} '
            f'({"≤" if target.at_most else "≥"} {target.bound:g}: '
            f'{"met" if met else "**missed**"})')


def contenders(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.samples))


def table(rows: list[Row], judged: bool = True) -> str:
    """The targets are for developers; the docs get only the ratios."""
    names = contenders(rows)
    title, remark = ('target', verdict) if judged else ('ratio', ratio)
    lines = [['', *names, title], ['---', *['---:'] * len(names), '---']]
    for row in rows:
        remarks = (remark(row, target) for target in row.targets)
        lines.append([row.label,
                      *(cell(row.samples[name]) if name in row.samples else ''
                        for name in names),
                      '; '.join(filter(None, remarks))])
    has_remarks = any(line[-1] for line in lines[2:])
    return ''.join(f'| {" | ".join(line if has_remarks else line[:-1])} |\n'
                   for line in lines)


def plot(rows: list[Row], path: Path) -> None:
    import matplotlib  # type: ignore[import]

    matplotlib.use('svg')
    matplotlib.rcParams.update({'svg.fonttype': 'none', 'svg.hashsalt': '',
                                'font.size': 9})
    from matplotlib import pyplot

    names = contenders(rows)
    figure, axes = pyplot.subplots(
        len(rows), squeeze=False, layout='constrained',
        figsize=(7, len(rows) * (0.55 + 0.18 * len(names))))
    for row, (panel,) in zip(rows, axes):
        middles = [median(values) for values in row.samples.values()]
        spread = [(middle - min(values), max(values) - middle)
                  for middle, values in zip(middles, row.samples.values())]
        panel.barh(list(row.samples), middles, xerr=list(zip(*spread)),
                   color=['#d95f02' if name.startswith('hybrid') else '#999999'
                          for name in row.samples])
        panel.invert_yaxis()
        panel.set_title(row.label, loc='left', fontsize=9)
        panel.spines[['top', 'right']].set_visible(False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, metadata={'Date': None, 'Creator': None})


def update_docs(docs: Path, name: str, rows: list[Row]) -> None:
    """Replace the table that follows `<!-- bench/run NAME -->`."""
    page = docs / 'performance.md'
    mark = f'<!-- bench/run {name} -->\n'
    text, found = re.subn(rf'{mark}(\|.*\n)*',
                          lambda _: mark + table(rows, judged=False),
                          page.read_text(encoding='utf-8'))
    if not found:
        raise OSError(f'{page} has no place for the table {name}')
    page.write_text(text, encoding='utf-8')
    if name in PLOTTED:
        plot(rows, docs / 'images' / f'{name}.svg')
