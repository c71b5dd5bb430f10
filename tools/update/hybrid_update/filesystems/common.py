# SPDX-License-Identifier: GPL-2.0-or-later
"""What all kinds of file system have in common."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from ..disks import Drive
from ..errors import ApplianceLost, Refused, UpdateError
from ..listing import InodeMap, Listing
from ..merge.tree import encode
from ..partitions import Partition
from ..ranges import Placement
from . import quotas

Settings = dict[str, str]
# The settings in which the result is to differ; None turns one off
Wishes = dict[str, str | None]

RESERVED, DEFAULT_SUBVOLUME = "reserved share", "default subvolume"


class Shape(NamedTuple):
    """What a file system is like, apart from its files."""

    size: int = 0
    boot_sectors: str = ""      # a digest
    inodes: InodeMap | None = None
    settings: Settings = {}     # that an administrator chooses
    # Btrfs: its last transaction, and where its addresses lie on the device
    generation: int = 0
    chunks: list[tuple[int, int, int]] = []

    @property
    def placement(self) -> Placement:
        """From the addresses that files give to offsets on the device."""
        return Placement(self.chunks or [(0, 0, 1 << 63)])


class FileSystem:
    MOUNT = SET_LABEL = GROW = ""
    NO_LABEL = ""
    ADVICE = "check it with fsck"
    STORES_ALL = True           # that a Node says
    SHARES_BLOCKS = False

    def __init__(self, drive: Drive, partition: Partition) -> None:
        self.drive = drive
        self.appliance = drive.appliance
        self.partition = partition
        self.device = drive.device_of(partition)
        self.root = "/mnt/" + self.device.rpartition("/")[2]

    def _mount(self, mode: str) -> str:
        return (f"mkdir -p {self.root}; {self.MOUNT.format(mode=mode)} "
                f"{self.device} {self.root}")

    @contextmanager
    def mounted(self, writable: bool = False) -> Iterator[str]:
        self.appliance.sh(self._mount("rw" if writable else "ro"))
        try:
            yield self.root
            if writable:
                # Unlike umount, this reports a failed write
                self.appliance.run("sync", "-f", self.root)
        except BaseException:
            with suppress(UpdateError):
                self.appliance.run("umount", self.root)
            raise
        self.appliance.sh(f"umount {self.root}; sync {self.device}")

    def recover(self, whose: str) -> Shape:
        """Replays the journal, and refuses a file system that needs repair."""
        self._name = f"{self.partition.fs} on {self.partition.name} of {whose}"
        return self._shape()

    def _replay(self, first: str = "", meanwhile: str = "") -> tuple[int, str]:
        """Returns the size, and what the two commands printed."""
        try:
            text, _, size = self.appliance.sh(
                f"{first or ':'}; {self._mount('ro')}; {meanwhile or ':'}; "
                f"stat -f -c '@@%b %S' {self.root}; umount {self.root}; "
                f"sync {self.device}").rpartition("@@")
        except ApplianceLost:
            raise
        except UpdateError as error:
            raise Refused(f"{self._name} cannot be used as it is; "
                          f"{self.ADVICE} ({' '.join(str(error).split())})"
                          ) from None
        blocks, block_size = size.split()[:2]
        return int(blocks) * int(block_size), text

    def _shape(self) -> Shape:
        return Shape(self._replay()[0])

    def touched(self, old: Shape, before: Listing) -> set[int] | None:
        """The inodes that may have changed, if it can tell by itself."""
        return None

    def grow(self) -> None:
        """Makes it fill its partition."""
        with self.mounted(writable=True):
            self.appliance.sh(self.GROW.format(device=self.device,
                                               root=self.root))

    def set_label(self, label: str) -> None:
        # The label is the guest's text, and need not be UTF-8
        path = shlex.quote(self.appliance.upload(
            "label", encode(label or self.NO_LABEL)))
        self.appliance.sh(self.SET_LABEL.format(
            device=self.device, label=f'"$(cat {path})"'))

    def prepare(self, settings: Settings, wishes: Wishes) -> None:
        """Sets what files may depend on.  `settings` are all of the result's.
        """

    def complete(self, settings: Settings, wishes: Wishes) -> None:
        """Sets the rest, once the files are there."""
        if limits := quotas.commands(self.device, settings, wishes):
            with self.mounted(writable=True):
                self.appliance.agent.run(limits)

    def _attempt(self, *command: str) -> None:
        """Whether a setting took is seen afterwards."""
        self.appliance.sh(f"{shlex.join(command)} </dev/null || true")
