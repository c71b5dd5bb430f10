# SPDX-License-Identifier: GPL-2.0-or-later
"""Boots a guest in a throw-away layer, with no network and no other disk.

It has come up if it offers a login on its serial console, or if it obeys the
power button: firmware, an initrd and an emergency shell do neither.
"""

import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

from .errors import DoesNotBoot, UpdateError
from .partitions import EFI_SYSTEM, Disk
from .programs import Monitor, monitored

QEMU = "qemu-system-x86_64"
UEFI_FIRMWARE = ("/usr/share/ovmf/OVMF.fd", "/usr/share/qemu/OVMF.fd",
                 "/usr/share/edk2/ovmf/OVMF.fd")
UP = re.compile(rb"(?m)^\S+ login: ")
DOWN = re.compile(rb"Kernel panic|\(initramfs\) |[Ee]mergency [Mm]ode|"
                  rb"grub(?: rescue)?> |No bootable (?:device|option)|"
                  rb"Press any key to continue|Give root password")
ESCAPES = re.compile(rb"\x1b(?:\[[0-9;?=]*[A-Za-z]|c)|[\r\0]")
LOG_SIZE = 65536
QUIET_SECONDS, MONITOR_SECONDS = 10, 60
SCREEN, COLUMNS, ROWS = 0xB8000, 80, 25


def _escape(path: Path) -> str:
    return str(path).replace(",", ",,")


def _firmwares(disk: Disk) -> list[list[str]]:
    """QEMU's options for each firmware that the disk may be made for."""
    if not any(each.fields.get("type") in EFI_SYSTEM
               for each in disk.partitions):
        return [[]]
    uefi = [["-bios", path] for path in UEFI_FIRMWARE
            if Path(path).exists()][:1]
    has_bios_loader = disk.kind != "gpt" or any(each.is_loader
                                                for each in disk.partitions)
    if not uefi and not has_bios_loader:
        raise UpdateError("booting it needs UEFI firmware; on Debian, install "
                          "the package ovmf")
    return uefi + [[]] * has_bios_loader


def _tail(console: Path) -> bytes:
    with console.open("rb") as file:
        file.seek(max(0, console.stat().st_size - LOG_SIZE))
        return ESCAPES.sub(b"", file.read(LOG_SIZE))


def _screen(monitor: Monitor, file: Path) -> bytes:
    """For a guest without a serial console, while its display shows text."""
    monitor("pmemsave", {"val": SCREEN, "size": 2 * COLUMNS * ROWS,
                         "filename": str(file)})
    text = re.sub(rb"[^ -~]", b" ", file.read_bytes()[::2])
    return b"\n".join(text[i:i + COLUMNS].rstrip()
                      for i in range(0, len(text), COLUMNS)).strip()


def _watch(monitor: Monitor, console: Path, seconds: int) -> str:
    """Returns why it did not come up."""
    idle, requests, pressed = 0, 0, False
    for _ in range(seconds):
        time.sleep(1)
        state, text = monitor("query-status")["status"], _tail(console)
        if UP.search(text) or pressed and state in ("shutdown", "suspended"):
            return ""
        if found := DOWN.search(text):
            return f"its console says '{found[0].decode().strip()}'"
        if state != "running":
            return f"it stopped ({state})"
        before, requests = requests, sum(
            disk["stats"]["rd_operations"]
            for disk in monitor("query-blockstats"))
        idle = idle + 1 if requests == before else 0
        if idle >= QUIET_SECONDS:
            monitor("system_powerdown")
            idle, pressed = 0, True
    return (f"it neither offered a login nor obeyed the power button in "
            f"{seconds} s")


def boot(socket: Path, disk: Disk, use_kvm: bool, seconds: int) -> None:
    """`socket` serves the throw-away layer.  Raises DoesNotBoot."""
    qemu = shutil.which(QEMU)
    if not qemu:
        raise UpdateError(f"booting it needs {QEMU}")
    console, failures = socket.with_suffix(".console"), []
    for firmware in _firmwares(disk):
        with monitored(
                Path(qemu), "-mon", "qmp,mode=control", "-nodefaults",
                "-machine", "q35,graphics=off", "-m", "2G", *firmware,
                "-accel", "kvm" if use_kvm else "tcg", "-cpu", "max",
                "-display", "none", "-vga", "std", "-nic", "none",
                "-no-shutdown", "-sandbox", "on", "-device", "virtio-rng",
                "-chardev", f"file,id=console,path={_escape(console)}",
                "-serial", "chardev:console", "-drive",
                "if=virtio,format=raw,file.driver=nbd,file.server.type=unix,"
                f"file.server.path={_escape(socket)}",
                timeout=MONITOR_SECONDS) as monitor:
            if not (why := _watch(monitor, console, seconds)):
                return
            log = _tail(console).rstrip()
            with suppress(UpdateError):
                screen = _screen(monitor, socket.with_suffix(".screen"))
                if screen.rpartition(b"\n")[2] not in log:
                    log += b"\n--- the screen ---\n" + screen
            failures.append(DoesNotBoot(f"the result does not boot: {why}",
                                        log.decode(errors="replace")))
    raise failures[0]
