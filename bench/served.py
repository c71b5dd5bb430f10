# SPDX-License-Identifier: GPL-2.0-or-later
"""An image in a storage daemon, and playing requests on it over NBD."""

import contextlib
import json
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nbd  # type: ignore

from tracefile import PROGRAMS, Request


class Monitor:
    def __init__(self, connection: socket.socket) -> None:
        self._file = connection.makefile('rw')
        self.command('qmp_capabilities')

    def command(self, name: str, arguments: object = None) -> Any:
        print(json.dumps({'execute': name, 'arguments': arguments or {}}),
              file=self._file, flush=True)
        for reply in map(json.loads, self._file):
            if 'error' in reply:
                raise OSError(f'{name}: {reply["error"]["desc"]}')
            if 'return' in reply:
                return reply['return']
        raise OSError('the storage daemon has ended')

    def status(self) -> Any:
        return self.command('query-hybrid', {'node-name': 'disk'})


@contextlib.contextmanager
def serve(node: dict[str, object], folder: Path,
          env: dict[str, str] | None = None) -> Iterator[Monitor]:
    ours, theirs = socket.socketpair()
    with ours, subprocess.Popen(
            [PROGRAMS / 'qemu-storage-daemon',
             '--blockdev', json.dumps({'node-name': 'disk', **node}),
             '--nbd-server', 'addr.type=unix,addr.path=nbd',
             '--export', 'nbd,id=disk,node-name=disk,writable=on',
             '--chardev', f'socket,id=qmp,fd={theirs.fileno()}',
             '--monitor', 'qmp'],
            pass_fds=[theirs.fileno()], cwd=folder, env=env) as daemon:
        theirs.close()
        try:
            yield Monitor(ours)
        finally:
            daemon.terminate()


def play(requests: list[Request], address: Path,
         times: Sequence[float] = ()) -> None:
    disk = nbd.NBD()
    disk.set_request_structured_replies(False)
    disk.set_pread_initialize(False)
    disk.set_export_name('disk')
    disk.connect_unix(str(address))
    play_on(disk, requests, times)
    disk.shutdown()


def play_on(disk: Any, requests: list[Request], times: Sequence[float] = (),
            first_stamp: int = 1) -> None:
    """
    No two writes of a sector are equal, so that none is spared.  No request is
    sent before its time, in seconds from the start.
    """
    start = time.monotonic()
    for number, (op, offset, length) in enumerate(requests):
        if times and (wait := start + times[number] - time.monotonic()) > 0:
            time.sleep(wait)
        if op == 'R':
            disk.pread(length, offset)
        elif op == 'W':
            stamp = (first_stamp + number).to_bytes(8, 'little')
            disk.pwrite(stamp * (length // 8), offset)
        else:
            disk.flush()
