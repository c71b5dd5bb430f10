# SPDX-License-Identifier: GPL-2.0-or-later
"""The libguestfs appliance: the only place where guests' disks are parsed."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from .agent import Agent
from .errors import ApplianceLost, UpdateError
from .programs import program
from .watchdog import Watchdog

AGENT = "qemu-hybrid-update-agent"
# libguestfs transfers files to and from this folder only
EXCHANGE = "/sysroot"
# For how long it may neither answer nor use a disk, and at its start with KVM
PATIENCE, KVM_PATIENCE = 120, 15
# Its start-up script would assemble volumes from all the clones that it sees.
# The kernel hands these to that script, whose shell takes them for functions.
NO_ASSEMBLY = " ".join(f'"BASH_FUNC_{name}%%=() {{ :; }}"'
                       for name in ("lvm", "mdadm", "ldmtool"))


class Shell(Protocol):
    """A place where our own tools work on guests' files."""

    agent: Agent

    def sh(self, script: str) -> str: ...

    def upload(self, name: str, data: bytes) -> str: ...


def _label(index: int) -> str:
    """libguestfs allows only letters."""
    return "disk" + "".join(chr(ord("a") + int(c)) for c in str(index))


class Appliance:
    """`devices` maps the NBD sockets that it was given to its device names."""

    def __init__(self, sockets: list[Path], scratch: Path,
                 use_kvm: bool = False, patience: int = PATIENCE) -> None:
        try:
            import guestfs  # type: ignore[import]
        except ImportError:
            raise UpdateError(
                "updating needs libguestfs; on Debian, install python3-guestfs"
                ", libguestfs-xfs and a kernel (linux-image-amd64)") from None
        self._file = scratch / "exchange"
        self._handle = guestfs.GuestFS(python_return_dict=True)
        self.agent = Agent(self._exchange)
        self.use_kvm = use_kvm
        self._watchdog = Watchdog(
            scratch / "monitor",
            min(patience, KVM_PATIENCE) if use_kvm else patience)
        try:
            self._launch(sockets)
            self._watchdog.seconds = patience
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _call(self) -> Iterator[None]:
        try:
            with self._watchdog.waiting():
                yield
        except RuntimeError as error:
            said = str(error).removeprefix("debug: ").strip()
            if self.alive():
                raise UpdateError(said) from None
            raise ApplianceLost(
                "the appliance neither answered nor used a disk for "
                f"{self._watchdog.seconds} s, and was stopped"
                if self._watchdog.has_bitten else
                f"the appliance has ended: {said}") from None

    def _launch(self, sockets: list[Path]) -> None:
        agent = program(AGENT).read_bytes()
        handle = self._handle
        with self._call():
            handle.set_backend("direct")
            handle.set_pgroup(True)
            handle.set_autosync(False)
            options = [handle.get_append() or "", NO_ASSEMBLY]
            if not self.use_kvm:
                handle.set_backend_settings(["force_tcg"])
                # At fixed addresses, programs are translated only once
                options.append("norandmaps")
            handle.set_append(" ".join(options))
            handle.config("-qmp", "unix:" + str(self._watchdog.address
                                                ).replace(",", ",,"))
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
        with self._watchdog.waiting():
            self._handle.close()
        self._watchdog.close()

    def alive(self) -> bool:
        with suppress(RuntimeError), self._watchdog.waiting():
            self._handle.ping_daemon()
            return True
        return False

    def sh(self, script: str) -> str:
        """Runs the appliance's own tools; `command` would run the guest's."""
        with self._call():
            return str(self._handle.debug("sh", [
                f"(set -e; {script}) >/tmp/out 2>&1; "
                "if [ $? = 0 ]; then cat -v /tmp/out; "
                "else tail -n 5 /tmp/out | cat -v >&2; exit 1; fi"]))

    def run(self, *command: str) -> str:
        return self.sh(shlex.join(command))

    def upload(self, name: str, data: bytes) -> str:
        self._file.write_bytes(data)
        with self._call():
            self._handle.upload(str(self._file), f"/{name}")
        return f"{EXCHANGE}/{name}"

    def _exchange(self, request: bytes) -> bytes:
        self.sh(f"{EXCHANGE}/{AGENT} <{self.upload('request', request)} "
                f">{EXCHANGE}/reply")
        with self._call():
            self._handle.download("/reply", str(self._file))
        return self._file.read_bytes()
