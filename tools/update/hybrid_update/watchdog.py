# SPDX-License-Identifier: GPL-2.0-or-later
"""Ends an appliance that neither answers nor uses its disks.

One request may rightly take hours, so it is the I/O that tells.
"""

import os
import signal
import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import UpdateError
from .programs import Monitor

CREDENTIALS = struct.Struct("3i")


class Watchdog:
    """Give `address` to QEMU for a monitor, and make calls in `waiting`."""

    def __init__(self, address: Path, seconds: int) -> None:
        self.address = address
        self.seconds = seconds
        self.has_bitten = False
        self._call: object = None
        self._closed = threading.Event()
        address.unlink(missing_ok=True)
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(os.fsencode(address))
        self._listener.listen()
        threading.Thread(target=self._run, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._call = object()
        try:
            yield
        finally:
            self._call = None

    def _run(self) -> None:
        # Any other failure means that QEMU has ended, which its caller sees
        with (suppress(OSError, UpdateError),
              self._listener.accept()[0] as qemu):
            process = os.pidfd_open(CREDENTIALS.unpack(qemu.getsockopt(
                socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size))[0])
            try:
                with suppress(TimeoutError):
                    self._watch(qemu)
                if not self._closed.is_set():
                    self.has_bitten = True
                    signal.pidfd_send_signal(process, signal.SIGKILL)
            finally:
                os.close(process)

    def _watch(self, qemu: socket.socket) -> None:
        """Counts its own turns: the clock runs on while the host sleeps."""
        qemu.settimeout(self.seconds)
        monitor = Monitor(qemu)
        idle, call, requests = 0, None, 0
        while idle < self.seconds and not self._closed.wait(1):
            if not self._call or self._call is not call:
                idle, call = 0, self._call
                continue
            qemu.settimeout(self.seconds)
            before, requests = requests, sum(
                disk["stats"][f"{kind}_operations"]
                for disk in monitor("query-blockstats")
                for kind in ("rd", "wr", "flush"))
            idle = idle + 1 if requests == before else 0
