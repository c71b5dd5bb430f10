# SPDX-License-Identifier: GPL-2.0-or-later
"""Finding and running our own programs."""

import ctypes
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

from .errors import UpdateError

PR_SET_PDEATHSIG = 1


def program(name: str) -> Path:
    folder = (os.environ.get("QEMU_HYBRID_BINDIR")
              or Path(__file__).resolve().parents[3] / "build/bin")
    path = Path(folder, name).absolute()
    if not path.is_file():
        raise UpdateError(f"{path} is missing; build it with scripts/build")
    return path


def _end_with_parent() -> None:
    """If we are killed, no child may stay behind and keep an image locked."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def _message(name: str, output: bytes) -> str:
    text = os.fsdecode(output).strip().replace(f"{name}: ", "")
    return text or f"{name} failed"


def run(name: str, *args: str | Path) -> bytes:
    """What it creates is private, until someone decides otherwise."""
    result = subprocess.run(
        [name, *args], executable=program(name), capture_output=True,
        stdin=subprocess.DEVNULL, preexec_fn=_end_with_parent, check=False,
        umask=0o077, env=os.environ | {"LC_ALL": "C"})
    if result.returncode:
        raise UpdateError(_message(name, result.stderr or result.stdout))
    return result.stdout


def qmp(*commands: tuple[str, dict[str, Any]]) -> Any:
    """Runs commands in a storage daemon, and returns the last one's reply."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        daemon = subprocess.Popen(
            [program("qemu-storage-daemon"), "--chardev",
             f"socket,id=qmp,fd={theirs.fileno()}", "--monitor", "qmp"],
            stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()], preexec_fn=_end_with_parent)
        theirs.close()
        try:
            messages = map(json.loads, ours.makefile("rb"))
            for name, arguments in (("qmp_capabilities", {}), *commands):
                ours.sendall(json.dumps({"execute": name,
                                         "arguments": arguments}).encode())
                reply = next((each for each in messages
                              if "return" in each or "error" in each),
                             {"error": {"desc": "qemu-storage-daemon failed"}})
                if "error" in reply:
                    raise UpdateError(reply["error"]["desc"])
            return reply["return"]
        finally:
            daemon.terminate()
            daemon.wait()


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
