# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges the databases of dpkg, apt and debconf by record."""

import re
from collections.abc import Iterable, Iterator

from .lines import Merged
from .records import Chooser, Malformed, join_rows, keyed, merge_sets, rows
from .tree import Side, decode, encode

Stanza = dict[str, str]


def _stanzas(data: bytes) -> Iterator[Stanza]:
    """Values keep their spacing, so that a stanza is written back as it was.
    """
    for text in re.split(r"\n{2,}", decode(data).strip("\n")):
        if not text:
            continue
        stanza = {}
        for line in re.split(r"\n(?![ \t])", text):
            name, colon, value = line.partition(":")
            if not colon or name in stanza:
                raise Malformed(f"bad line {line[:40]!r}")
            stanza[name] = value
        yield stanza


def format_stanzas(stanzas: Iterable[Stanza]) -> bytes:
    return encode("".join(
        "".join(f"{name}:{value}\n" for name, value in stanza.items()) + "\n"
        for stanza in stanzas))


def by_field(field: str, data: bytes) -> dict[str, Stanza]:
    def key(stanza: Stanza) -> str:
        if field not in stanza:
            raise Malformed(f"a record has no {field}")
        # Only such packages can be there for several architectures at once
        many = stanza.get("Multi-Arch", "").strip() == "same" or (
            "Auto-Installed" in stanza)
        arch = stanza.get("Architecture", "").strip()
        return stanza[field].strip() + (f":{arch}" if many else "")

    return keyed((key(stanza), stanza) for stanza in _stanzas(data))


def _merge_packages(chooser: Chooser, *texts: bytes) -> bytes:
    was, mine, theirs = (by_field("Package", data) for data in texts)
    merged = chooser.records("package", was, mine, theirs)
    return format_stanzas(merged.values())


def merge_status(old: bytes, guest: bytes, base: bytes,
                 prefer: Side) -> Merged:
    """The records alone; debian.py then merges the system's own by package.
    """
    chooser = Chooser(prefer)
    return Merged(_merge_packages(chooser, old, guest, base), chooser.clashes)


def merge_apt_states(old: bytes, guest: bytes, base: bytes,
                     prefer: Side) -> Merged:
    """Where both marked a package, the guest knows best whether it is wanted.
    """
    return Merged(_merge_packages(Chooser(Side.GUEST), old, guest, base), [])


def merge_debconf(old: bytes, guest: bytes, base: bytes,
                  prefer: Side) -> Merged:
    """Where both answered a question, the guest's answer stands."""
    chooser = Chooser(Side.GUEST)

    def owners(stanza: Stanza) -> list[str]:
        return stanza.get("Owners", "").replace(",", " ").split()

    def combine(_: str, was: Stanza | None, mine: Stanza,
                theirs: Stanza) -> Stanza:
        stanza = chooser.records("", was or {}, mine, theirs)
        if names := merge_sets(owners(was or {}), owners(mine),
                               owners(theirs)):
            stanza["Owners"] = " " + ", ".join(sorted(names))
        return stanza

    was, mine, theirs = (by_field("Name", data) for data in (old, guest, base))
    return Merged(format_stanzas(
        chooser.records("", was, mine, theirs, combine).values()), [])


def merge_diversions(old: bytes, guest: bytes, base: bytes,
                     prefer: Side) -> Merged:
    def parse(data: bytes) -> dict[str, bytes]:
        lines = rows(data)
        if len(lines) % 3:
            raise Malformed("a diversion is cut short")
        return keyed((decode(lines[i]), join_rows(lines[i:i + 3]))
                     for i in range(0, len(lines), 3))

    chooser = Chooser(prefer)
    merged = chooser.records("the diversion of", parse(old), parse(guest),
                             parse(base))
    return Merged(b"".join(merged.values()), chooser.clashes)


def merge_by_path(old: bytes, guest: bytes, base: bytes,
                  prefer: Side) -> Merged:
    """For lines that end in a path, as in statoverride and ucf's files."""
    def parse(data: bytes) -> dict[str, bytes]:
        return keyed((decode(line[max(line.find(b"/"), 0):]), line)
                     for line in rows(data))

    chooser = Chooser(prefer)
    merged = chooser.records("the entry for", parse(old), parse(guest),
                             parse(base))
    return Merged(join_rows(merged.values()), chooser.clashes)


class Alternatives:
    """A file of /var/lib/dpkg/alternatives.

    Mode, link, pairs of follower name and link, and an empty line; then for
    each choice its path, priority and one line per follower; and an empty
    line, which Red Hat's files lack.
    """

    def __init__(self, data: bytes) -> None:
        self.head: dict[str, str] = {}
        self.followers: dict[str, str] = {}
        self.choices: dict[str, dict[str, str]] = {}
        self.has_end = False
        if not data:
            return
        lines = map(decode, rows(data))
        try:
            self.head = {"mode": next(lines), "link": next(lines)}
            while name := next(lines):
                self.followers[name] = next(lines)
            while path := next(lines, None):
                values = {name: next(lines) for name in ("", *self.followers)}
                self.choices[path] = {k: v for k, v in values.items() if v}
            self.has_end = path is not None
        except StopIteration:
            raise Malformed("it is cut short") from None


def merge_alternatives(old: bytes, guest: bytes, base: bytes,
                       prefer: Side) -> Merged:
    chooser = Chooser(prefer)
    was, mine, theirs = map(Alternatives, (old, guest, base))
    head = Chooser(Side.GUEST).records(
        "", was.head, mine.head or was.head, theirs.head or was.head)
    # Two versions of one package may give it different priorities
    choices = Chooser(Side.BASE).records("", was.choices, mine.choices,
                                         theirs.choices)
    if not choices:
        return Merged(b"", [])
    links = mine.followers | theirs.followers | chooser.records(
        "the link", was.followers, mine.followers, theirs.followers)
    used = sorted({name for choice in choices.values() for name in choice}
                  - {""})
    lines = [*head.values(), *(f"{name}\n{links[name]}" for name in used), ""]
    for path, choice in sorted(choices.items()):
        lines += [path, *(choice.get(name, "") for name in ("", *used))]
    lines += [""] * (mine.has_end or theirs.has_end)
    return Merged(join_rows(map(encode, lines)), chooser.clashes)
