# SPDX-License-Identifier: GPL-2.0-or-later
"""The host's side of the agent's protocol; see agent/agent.h."""

import struct
from collections.abc import Callable, Iterable, Sequence

from .errors import UpdateError
from .merge.edits import Edit, Field
from .merge.tree import encode

LENGTH = struct.Struct("<I")
# A round trip is short enough to show progress and to notice Ctrl-C
BATCH_COMMANDS, BATCH_BYTES = 4000, 256 << 20

Progress = Callable[[int, int], None]


def _pack(command: Sequence[Field]) -> bytes:
    fields = [each if isinstance(each, bytes) else encode(str(each))
              for each in command]
    return LENGTH.pack(len(fields)) + b"".join(
        LENGTH.pack(len(each)) + each for each in fields)


def _unpack(data: bytes) -> list[list[bytes]]:
    records, offset = [], 0
    try:
        while offset < len(data):
            count, = LENGTH.unpack_from(data, offset)
            offset += LENGTH.size
            record = []
            for _ in range(count):
                size, = LENGTH.unpack_from(data, offset)
                offset += LENGTH.size + size
                record.append(data[offset - size:offset])
            records.append(record)
    except struct.error:
        raise UpdateError("the agent's reply is cut short") from None
    return records


class Agent:
    def __init__(self, exchange: Callable[[bytes], bytes]) -> None:
        self._exchange = exchange

    def run(self, commands: Iterable[Sequence[Field]]) -> list[list[bytes]]:
        request = b"".join(map(_pack, commands))
        return _unpack(self._exchange(request)) if request else []

    def run_long(self, work: Sequence[Edit],
                 progress: Progress) -> list[list[bytes]]:
        def cost(edit: Edit) -> int:
            return edit.size + BATCH_BYTES // BATCH_COMMANDS

        total, done, pending = sum(map(cost, work)), 0, 0
        replies: list[list[bytes]] = []
        batch = []
        for edit in work:
            batch.append(edit.command)
            pending += cost(edit)
            if pending >= BATCH_BYTES or done + pending == total:
                progress(done, total)
                replies += self.run(batch)
                batch, done, pending = [], done + pending, 0
        return replies
