# SPDX-License-Identifier: GPL-2.0-or-later
"""The formats of pam-auth-update: profiles, stacks, and its record of them."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .records import keyed

KINDS = ("auth", "account", "password", "session", "session-noninteractive")
BLOCKS = ("Primary", "Additional")
# The lines between which each block lies
MARKS = (('# here are the per-package modules (the "Primary" block)',
          "# here's the fallback if no module succeeds"),
         ('# and here are more per-package modules (the "Additional" block)',
          "# end of pam-auth-update config"))
FILLER = "[default=1]\t\t\tpam_permit.so"
# The control, the module, and its options
LINE = re.compile(r"((\[[^]]+\]|\w+)\s+(\S+))\s*(.*)")


class Profile(NamedTuple):
    fields: dict[str, str]

    @property
    def priority(self) -> int:
        found = re.match(r"-?[0-9]{1,18}", self.fields.get("Priority", ""))
        return int(found[0]) if found else 0

    @property
    def is_default(self) -> bool:
        return self.fields.get("Default") == "yes"

    @property
    def rivals(self) -> set[str]:
        return set(self.fields.get("Conflicts", "").split(", "))

    @property
    def authenticates(self) -> bool:
        return self.block("auth") == "Primary"

    def _field(self, kind: str, end: str = "") -> str:
        if kind == KINDS[-1] and "Session-Interactive-Only" in self.fields:
            return ""
        return self.fields.get(kind.split("-")[0].title() + end, "")

    def block(self, kind: str) -> str:
        return self._field(kind, "-Type")

    def lines(self, kind: str, is_first: bool) -> list[re.Match[str]]:
        text = is_first and self._field(kind, "-Initial") or self._field(kind)
        return list(filter(None, map(LINE.match, text.split("\n"))))


class Stack(NamedTuple):
    frame: str                  # the file without its blocks
    blocks: tuple[str, ...]
    profiles: set[str]
    # By line: the options that were added (True) and removed by hand
    edits: dict[str, set[tuple[bool, str]]]


def parse_profile(text: str) -> Profile:
    fields, name = {}, ""
    for line in text.split("\n"):
        if found := re.match(r"(\S+):(?:\s+(.*))?$", line):
            name = found[1].removesuffix("-Final")
            fields[name] = (found[2] or "").strip()
        elif name and line.strip():
            fields[name] = f"{fields[name]}\n{line.strip()}".lstrip()
    return Profile(fields)


def split_blocks(text: str) -> tuple[str, tuple[str, ...]]:
    """The frame, and the blocks if it has them all."""
    frame, blocks, rest = "", [], text
    for start, end in MARKS:
        before, _, rest = rest.partition(f"{start}\n")
        block, found, rest = rest.partition(end)
        if not found:
            return text, ()
        frame += f"{before}{start}\n{end}"
        blocks.append(block)
    return frame + rest, tuple(blocks)


def fill(frame: str, blocks: tuple[str, ...]) -> str:
    for (start, _), block in zip(MARKS, blocks):
        frame = frame.replace(f"{start}\n", f"{start}\n{block}", 1)
    return frame


def _named(lines: list[tuple[str, re.Match[str]]]
           ) -> dict[str, tuple[str, re.Match[str]]]:
    """By a name that outlasts a change of place and control."""
    return keyed((f"{profile} {line[3]}", (profile, line))
                 for profile, line in lines)


def _without_jumps(line: re.Match[str]) -> tuple[str, str]:
    return re.sub(r"=([0-9]+|end)\b", "=", line[2]), line[3]


def parse_lines(text: str) -> list[re.Match[str] | None]:
    """Those of a stack, each without its kind."""
    return [LINE.match(re.sub(r"^\w+\s+", "", row))
            for row in text.split("\n")[:-1]]


def parse_saved(saved: str) -> list[tuple[str, re.Match[str]]]:
    """The lines as they were written, each with its profile."""
    written, profile = [], ""
    for row in saved.split("\n"):
        if row.startswith("Module: "):
            profile = row.removeprefix("Module: ")
        elif found := LINE.match(row):
            written.append((profile, found))
    return written


def parse_stack(text: str, saved: str) -> Stack | None:
    """None if it has a line that pam-auth-update did not write."""
    frame, blocks = split_blocks(text)
    if not blocks:
        return None
    stack = Stack(frame, blocks, set(), {})
    left = iter(_named(parse_saved(saved)).items())
    for line in parse_lines("".join(blocks)):
        if not line:
            return None
        for name, (profile, stock) in left:
            if _without_jumps(stock) == _without_jumps(line):
                break
        else:
            return None
        stack.profiles.add(profile)
        has = set(line[4].split())
        if edits := has.symmetric_difference(stock[4].split()):
            stack.edits[name] = {(word in has, word) for word in edits}
    return stack


def write_stack(kind: str, profiles: dict[str, Profile],
                options: Callable[[str, list[str]], list[str]]
                ) -> tuple[tuple[str, ...], str]:
    """The blocks and the record.  `options` amends those of a named line."""
    blocks, saved, prefix = [], "", kind.split("-")[0] + "\t"
    for block in BLOCKS:
        members = [name for name in profiles
                   if profiles[name].block(kind) == block]
        lines = []
        for name in members:
            if own := profiles[name].lines(kind, name == members[0]):
                saved += f"Module: {name}\n" + "".join(
                    f"{line[0]}\n" for line in own)
                lines += [(name, line) for line in own]
        text = ""
        if block == "Primary" and not lines:
            text = f"{prefix}{FILLER}\n"
            saved += f"Module: null\n{FILLER}\n"
        # After the primary block comes a line that denies; it is skipped too
        ahead = len(lines) - (block != "Primary")
        for at, (name, (_, line)) in enumerate(_named(lines).items()):
            head = re.sub(r"=end\b", f"={ahead - at}", line[1])
            text += (f"{prefix}{head} "
                     f"{' '.join(options(name, line[4].split()))}\n")
        blocks.append(text)
    return tuple(blocks), saved
