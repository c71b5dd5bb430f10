# SPDX-License-Identifier: GPL-2.0-or-later
"""NTFS and FAT."""

from .common import FileSystem, Shape


class Ntfs(FileSystem):
    MOUNT = "ntfs-3g -o {mode},noatime,norecover,streams_interface=xattr"
    SET_LABEL = "ntfslabel {device} {label}"
    ADVICE = "start Windows and shut it down fully"
    STORES_ALL = False

    def _shape(self) -> Shape:
        size, _ = self._replay(f"ntfs-3g.probe --readwrite {self.device}")
        return Shape(size)

    def grow(self) -> None:
        self.appliance.sh(f"echo y | ntfsresize -f -P {self.device}; "
                          f"ntfsfix -d {self.device}")


class Fat(FileSystem):
    MOUNT = "mount -t vfat -o {mode},noatime,utf8,shortname=mixed,tz=UTC"
    SET_LABEL = "fatlabel {device} {label}"
    STORES_ALL = False
