# SPDX-License-Identifier: GPL-2.0-or-later
"""The libguestfs appliance: the only place where guests' disks are parsed."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .agent import Agent
from .errors import UpdateError
from .programs import program

AGENT = "qemu-hybrid-update-agent"
# libguestfs transfers files to and from this folder only
EXCHANGE = "/sysroot"


def _label(index: int) -> str:
    """libguestfs allows only letters."""
    return "disk" + "".join(chr(ord("a") + int(c)) for c in str(index))


@contextmanager
def _guestfs_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise UpdateError(str(error).removeprefix("debug: ").strip()) from None


class Appliance:
    """`devices` maps the NBD sockets that it was given to its device names."""

    def __init__(self, sockets: list[Path], scratch: Path) -> None:
        try:
            import guestfs  # type: ignore[import]
        except ImportError:
            raise UpdateError(
                "updating needs libguestfs; on Debian, install python3-guestfs"
                ", libguestfs-xfs and a kernel (linux-image-amd64)") from None
        self._file = scratch / "exchange"
        self._handle = guestfs.GuestFS(python_return_dict=True)
        self.agent = Agent(self._exchange)
        try:
            self._launch(sockets)
        except BaseException:
            self.close()
            raise

    def _launch(self, sockets: list[Path]) -> None:
        agent = program(AGENT).read_bytes()
        handle = self._handle
        with _guestfs_errors():
            handle.set_backend("direct")
            handle.set_pgroup(True)
            handle.set_autosync(False)
            if ("force_tcg" in handle.get_backend_settings()
                    or not os.access("/dev/kvm", os.R_OK | os.W_OK)):
                # At fixed addresses, programs are translated only once
                handle.set_append(f"{handle.get_append() or ''} norandmaps")
            # By default QEMU pauses for ever when the host's disk is full
            handle.config("-global", "scsi-hd.werror=report")
            for i, socket in enumerate(sockets):
                handle.add_drive_opts(
                    "", format="raw", protocol="nbd", label=_label(i),
                    server=[f"unix:{socket}"], cachemode="writeback")
            handle.launch()
        names = self.sh(
            f"mount -t tmpfs -o size=75% tmpfs {EXCHANGE}; "
            "cd /dev/disk/guestfs; readlink -e "
            + " ".join(map(_label, range(len(sockets)))) + "; "
            # Nothing may keep a partition busy, or probe it behind our back
            "dmsetup remove_all || true; udevadm control --exit")
        self.devices = dict(zip(sockets, names.split()))
        self.run("chmod", "+x", self.upload(AGENT, agent))

    def close(self) -> None:
        self._handle.close()

    def alive(self) -> bool:
        with suppress(RuntimeError):
            self._handle.ping_daemon()
            return True
        return False

    def sh(self, script: str) -> str:
        """Runs the appliance's own tools; `command` would run the guest's."""
        with _guestfs_errors():
            return str(self._handle.debug("sh", [
                f"(set -e; {script}) >/tmp/out 2>&1; "
                "if [ $? = 0 ]; then cat -v /tmp/out; "
                "else tail -n 5 /tmp/out | cat -v >&2; exit 1; fi"]))

    def run(self, *command: str) -> str:
        return self.sh(shlex.join(command))

    def upload(self, name: str, data: bytes) -> str:
        self._file.write_bytes(data)
        with _guestfs_errors():
            self._handle.upload(str(self._file), f"/{name}")
        return f"{EXCHANGE}/{name}"

    def _exchange(self, request: bytes) -> bytes:
        self.sh(f"{EXCHANGE}/{AGENT} <{self.upload('request', request)} "
                f">{EXCHANGE}/reply")
        with _guestfs_errors():
            self._handle.download("/reply", str(self._file))
        return self._file.read_bytes()
