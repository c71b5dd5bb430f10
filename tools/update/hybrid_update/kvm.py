# SPDX-License-Identifier: GPL-2.0-or-later
"""In a virtual machine, /dev/kvm may open and yet not run a kernel.

Only a trial tells, so a failed one is remembered until the host restarts.
"""

import os
from contextlib import suppress
from pathlib import Path

from .files import write_atomically

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
NOTE = "kvm-does-not-work"


def is_worth_trying(cache: Path) -> bool:
    with suppress(OSError):
        if (cache / NOTE).read_bytes() == BOOT_ID.read_bytes():
            return False
    return os.access("/dev/kvm", os.R_OK | os.W_OK) and (
        "force_tcg" not in os.environ.get("LIBGUESTFS_BACKEND_SETTINGS", ""))


def remember_failure(cache: Path) -> None:
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        write_atomically(cache / NOTE, BOOT_ID.read_bytes())
