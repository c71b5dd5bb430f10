# SPDX-License-Identifier: GPL-2.0-or-later
"""Finds packages that cannot work together."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

Compare = Callable[[str, str], int]


class Relation(NamedTuple):
    name: str
    signs: tuple[int, ...] = ()     # the outcomes of a comparison that fit
    version: str = ""


class Relations(NamedTuple):
    name: str
    # Names with versions; "" has none, and None fits any
    offers: list[tuple[str, str | None]]
    # Each with its text for the user, and its alternatives
    needs: list[tuple[str, list[Relation]]]
    excludes: list[Relation]


def fits(relation: Relation, version: str | None, compare: Compare) -> bool:
    return not relation.signs or version is None or bool(
        version and compare(version, relation.version) in relation.signs)


def broken_relations(packages: Iterable[Relations],
                     compare: Compare) -> set[str]:
    """Architectures are ignored: what is reported is surely broken."""
    packages = list(packages)
    offers = defaultdict(list)
    for package in packages:
        for name, version in package.offers:
            offers[name].append((package.name, version))

    def providers(relation: Relation) -> set[str]:
        return {name for name, version in offers.get(relation.name, ())
                if fits(relation, version, compare)}

    broken = set()
    for package in packages:
        broken |= {f"package {package.name} lacks {text}"
                   for text, choices in package.needs
                   if not any(map(providers, choices))}
        broken |= {f"package {package.name} cannot go with {each}"
                   for relation in package.excludes
                   for each in providers(relation) - {package.name}}
    return broken
