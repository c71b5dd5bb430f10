# SPDX-License-Identifier: GPL-2.0-or-later
"""Versions in the order of dpkg and of RPM.  All return -1, 0 or 1."""

import re
from itertools import zip_longest

RPM_KERNEL = re.compile(r"\.(x86_64|i686|aarch64|ppc64le|s390x|riscv64)\b")


def _parts(version: str) -> tuple[str, str, str]:
    epoch, rest = version.split(":", 1) if ":" in version else ("", version)
    upstream, revision = rest.rsplit("-", 1) if "-" in rest else (rest, "")
    return epoch, upstream, revision


def _weights(text: str) -> list[int]:
    """A tilde sorts first, then the end, then letters, then all else."""
    return [-1 if c == "~" else ord(c) + (0 if c.isalpha() else 256)
            for c in text] + [0]


def compare_debian(first: str, second: str) -> int:
    for parts in zip(_parts(first), _parts(second)):
        # Numbers may be too long for int()
        runs = (re.findall(r"([^0-9]*)0*([0-9]*)", part) for part in parts)
        for pair in zip_longest(*runs, fillvalue=("", "")):
            a, b = ((_weights(text), len(digits), digits)
                    for text, digits in pair)
            if a != b:
                return -1 if a < b else 1
    return 0


def _segments(text: str) -> list[tuple[int, int, str]]:
    """A tilde sorts first, then the end, a caret, letters and numbers."""
    return [(0, 0, "") if each == "~" else (2, 0, "") if each == "^" else
            (3, 0, each) if each.isalpha() else
            (4, len(each.lstrip("0")), each.lstrip("0"))
            for each in re.findall(r"[0-9]+|[A-Za-z]+|[~^]", text)
            ] + [(1, 0, "")]


def compare_rpm(first: str, second: str) -> int:
    """A version without a release, as in a dependency, equals every release.
    """
    parts = [_parts(first), _parts(second)]
    count = 3 if all(release for _, _, release in parts) else 2
    a, b = ([_segments(text) for text in (epoch or "0", *rest)[:count]]
            for epoch, *rest in parts)
    return (a > b) - (a < b)


def compare_kernels(first: str, second: str) -> int:
    """Those of RPM end in a dot and an architecture, and perhaps a flavour."""
    of_rpm = all(RPM_KERNEL.search(each) for each in (first, second))
    return (compare_rpm if of_rpm else compare_debian)(first, second)
