# SPDX-License-Identifier: GPL-2.0-or-later
"""Parses RPM's rich dependencies, such as `(a >= 1 if (b or c))`."""

import re

from .depends import Condition, Relation

OPERATORS = ("and", "or", "if", "unless", "else", "with", "without")
SIGNS = {"<": (-1,), "<=": (-1, 0), "=": (0,), ">=": (0, 1), ">": (1,)}
# A name may have brackets of its own, as in libc.so.6()(64bit)
TOKEN = re.compile(r"[()]|[^\s()](?:[^\s()]|\([^\s()]*\))*")
MAX_DEPTH = 64


def _operand(tokens: list[str], depth: int) -> Condition | Relation:
    """Takes it off `tokens`, which are in reverse."""
    word = tokens.pop()
    if word != "(":
        if tokens[-1] in SIGNS:
            return Relation(word, SIGNS[tokens.pop()], tokens.pop())
        return Relation(word)
    if depth > MAX_DEPTH:
        raise ValueError
    operands, operators = [_operand(tokens, depth + 1)], []
    while (word := tokens.pop()) != ")":
        if word not in OPERATORS:
            raise ValueError
        operators.append(word)
        operands.append(_operand(tokens, depth + 1))
    return Condition((*operators, "and")[0], operands)


def parse_rich(text: str) -> Condition | Relation | None:
    """None if it is malformed."""
    try:
        return _operand(TOKEN.findall(text)[::-1], 0)
    except (IndexError, ValueError):
        return None


def names_in(text: str) -> list[str]:
    return TOKEN.findall(text) if text.startswith("(") else [text]
