# SPDX-License-Identifier: GPL-2.0-or-later
"""Finding and running our own programs."""

import ctypes
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from .errors import UpdateError

PR_SET_PDEATHSIG = 1
# Looked up now: after a fork, another thread may hold the linker's lock
_prctl = ctypes.CDLL(None).prctl


def program(name: str) -> Path:
    folder = (os.environ.get("QEMU_HYBRID_BINDIR")
              or Path(__file__).resolve().parents[3] / "build/bin")
    path = Path(folder, name).absolute()
    if not path.is_file():
        raise UpdateError(f"{path} is missing; build it with scripts/build")
    return path


def _end_with_parent() -> None:
    """If we are killed, no child may stay behind and keep an image locked."""
    _prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def _message(name: str, output: bytes) -> str:
    text = os.fsdecode(output).strip().replace(f"{name}: ", "")
    return text or f"{name} failed"


def run(name: str, *args: str | Path, text: str = "") -> bytes:
    """What it creates is private, until someone decides otherwise."""
    result = subprocess.run(
        [name, *args], executable=program(name), capture_output=True,
        input=text.encode(), preexec_fn=_end_with_parent, check=False,
        umask=0o077, env=os.environ | {"LC_ALL": "C"})
    if result.returncode:
        raise UpdateError(_message(name, result.stderr or result.stdout))
    return result.stdout


class Monitor:
    """A QMP client.  `events` has the names of those seen so far."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._messages = map(json.loads, connection.makefile("rb"))
        self.events: set[str] = set()
        self("qmp_capabilities")

    def __call__(self, command: str,
                 arguments: dict[str, Any] | None = None) -> Any:
        self._connection.sendall(json.dumps(
            {"execute": command, "arguments": arguments or {}}).encode())
        for message in self._messages:
            if "error" in message:
                raise UpdateError(message["error"]["desc"])
            if "return" in message:
                return message["return"]
            self.events.add(message.get("event", ""))
        raise UpdateError(f"QEMU ended during {command}")


@contextmanager
def monitored(executable: Path, *args: str,
              timeout: float | None = None) -> Iterator[Monitor]:
    """Runs a QEMU program whose `args` put a monitor on the chardev "qmp"."""
    ours, theirs = socket.socketpair()
    ours.settimeout(timeout)
    with ours, theirs, tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [executable, "--chardev", f"socket,id=qmp,fd={theirs.fileno()}",
             *args], stdin=subprocess.DEVNULL, stdout=log, stderr=log,
            pass_fds=[theirs.fileno()], preexec_fn=_end_with_parent)
        theirs.close()
        try:
            yield Monitor(ours)
        except ConnectionError:
            log.seek(0)
            raise UpdateError(_message(executable.name, log.read())) from None
        finally:
            process.terminate()
            try:
                process.wait(timeout)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def storage_daemon() -> AbstractContextManager[Monitor]:
    return monitored(program("qemu-storage-daemon"), "--monitor", "qmp")


class NbdServer:
    """Serves one image on a Unix socket, and holds its locks meanwhile."""

    def __init__(self, address: Path, *args: str | Path) -> None:
        self.socket = address
        self._log = address.with_suffix(".log")
        ready = address.with_suffix(".pid")
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                ["qemu-nbd", "--persistent", f"--socket={address}",
                 f"--pid-file={ready}", *args],
                executable=program("qemu-nbd"), stdin=subprocess.DEVNULL,
                stdout=log, stderr=log, start_new_session=True,
                preexec_fn=_end_with_parent)
        while not ready.exists():
            self.check()
            time.sleep(0.02)

    def check(self) -> None:
        if self._process.poll() is not None:
            raise UpdateError(_message("qemu-nbd", self._log.read_bytes()))

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()
