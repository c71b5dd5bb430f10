# SPDX-License-Identifier: GPL-2.0-or-later
"""Finds packages that cannot work together."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

Compare = Callable[[str, str], int]


class Relation(NamedTuple):
    name: str
    signs: tuple[int, ...] = ()     # the outcomes of a comparison that fit
    version: str = ""


@dataclass
class Condition:
    """One of RPM's rich dependencies; a third operand follows `else`."""

    operator: str
    operands: list["Condition | Relation"]


class Relations(NamedTuple):
    name: str
    # Names with versions; "" has none, and None fits any
    offers: list[tuple[str, str | None]]
    # Each with its text for the user, and its alternatives
    needs: list[tuple[str, list[Relation]]]
    excludes: list[Relation]
    # Each with its text, and whether it must hold or must not
    conditions: list[tuple[str, Condition | Relation, bool]] = []
    # These match packages' own names, never what they offer
    obsoletes: list[Relation] = []
    version: str = ""


def fits(relation: Relation, version: str | None, compare: Compare) -> bool:
    return not relation.signs or version is None or bool(
        version and compare(version, relation.version) in relation.signs)


def broken_relations(packages: Iterable[Relations],
                     compare: Compare) -> set[str]:
    """Architectures are ignored: what is reported is surely broken."""
    packages = list(packages)
    offers, versions = defaultdict(list), defaultdict(list)
    for package in packages:
        versions[package.name].append(package.version)
        for name, version in package.offers:
            offers[name].append((package.name, version))

    def providers(term: Condition | Relation) -> set[str]:
        if isinstance(term, Relation):
            return {name for name, version in offers.get(term.name, ())
                    if fits(term, version, compare)}
        first, *rest = map(providers, term.operands)
        return {"with": first.intersection, "without": first.difference}.get(
            term.operator, first.union)(*rest)

    def holds(term: Condition | Relation) -> bool:
        if isinstance(term, Relation) or term.operator in ("with", "without"):
            return bool(providers(term))
        values = list(map(holds, term.operands))
        if term.operator in ("if", "unless"):
            is_if = term.operator == "if"
            then, test, otherwise = (*values, is_if)[:3]
            return then if test == is_if else otherwise
        return any(values) if term.operator == "or" else all(values)

    broken = set()
    for package in packages:
        broken |= {f"package {package.name} lacks {text}"
                   for text, choices in package.needs
                   if not any(map(providers, choices))}
        broken |= {f"package {package.name} cannot go with {each}"
                   for relation in package.excludes
                   for each in providers(relation) - {package.name}}
        broken |= {f"package {package.name} "
                   f"{'lacks' if wanted else 'cannot go with'} {text}"
                   for text, term, wanted in package.conditions
                   if holds(term) != wanted}
        broken |= {f"package {each.name} is obsoleted by {package.name}"
                   for each in package.obsoletes if each.name != package.name
                   and any(fits(each, version, compare)
                           for version in versions.get(each.name, ()))}
    return broken
