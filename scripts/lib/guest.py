# SPDX-License-Identifier: GPL-2.0-or-later
"""A QEMU process with a guest in it, watched over QMP and the console."""

import contextlib
import json
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# What scripts/make-guest's guest prints once it has booted.
READY = 'hybrid-guest: ready'


class GuestError(Exception):
    pass


def escape(path: Path) -> str:
    """Make a path fit for one of QEMU's option lists."""
    return str(path).replace(',', ',,')


class Guest:
    def __init__(self, qemu: Path, accel: str, console: Path,
                 args: list[str]) -> None:
        self.console = console
        self.events: set[str] = set()
        console.write_bytes(b'')
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.process = subprocess.Popen(
                [str(qemu), '-accel', accel, '-m', '1G', '-display', 'none',
                 '-cpu', 'host' if accel == 'kvm' else 'max',
                 '-nic', 'user,model=virtio-net-pci,restrict=on',
                 '-no-shutdown', '-S',
                 '-chardev', f'file,id=console,path={escape(console)}',
                 '-serial', 'chardev:console',
                 '-chardev', f'socket,id=qmp,fd={theirs.fileno()}',
                 '-mon', 'qmp,mode=control', *args],
                stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
            self.replies = ours.makefile('rb')
            self.requests = ours.makefile('wb', buffering=0)

    def __enter__(self) -> 'Guest':
        self.qmp('qmp_capabilities')
        self.qmp('cont')
        return self

    def __exit__(self, *exception: object) -> None:
        with contextlib.suppress(GuestError):
            self.qmp('quit')
        self.process.wait()
        self.replies.close()
        self.requests.close()

    def qmp(self, command: str, **arguments: object) -> Any:
        request = {'execute': command,
                   'arguments': {name.replace('_', '-'): value
                                 for name, value in arguments.items()}}
        try:
            self.requests.write(json.dumps(request).encode())
            for message in map(json.loads, self.replies):
                if 'event' in message:
                    self.events.add(message['event'])
                elif 'error' in message:
                    raise GuestError(f"{command}: {message['error']['desc']}")
                elif 'return' in message:
                    return message['return']
        except ConnectionError:
            pass
        raise GuestError(f'QEMU ended with status {self.process.wait()}')

    def printed(self, text: str) -> bool:
        return text.encode() in self.console.read_bytes()

    def wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Whether the condition came true in time."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            status = self.qmp('query-status')['status']
            if condition():
                return True
            if status not in ('running', 'shutdown'):
                raise GuestError(f'the guest stopped: {status}')
            time.sleep(0.25)
        return False
