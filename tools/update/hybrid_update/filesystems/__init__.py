# SPDX-License-Identifier: GPL-2.0-or-later
"""Each kind of file system, handled with the appliance's tools."""

from ..disks import Drive
from ..partitions import Partition
from .btrfs import Btrfs
from .common import FileSystem
from .ext import Ext
from .windows import Fat, Ntfs
from .xfs import Xfs


def file_system(drive: Drive, partition: Partition) -> FileSystem:
    kinds = {"xfs": Xfs, "btrfs": Btrfs, "ntfs": Ntfs, "vfat": Fat}
    return kinds.get(partition.fs, Ext)(drive, partition)
