# SPDX-License-Identifier: GPL-2.0-or-later
"""Partition tables and file systems, handled with the appliance's tools."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from .appliance import Appliance
from .errors import Refused, UpdateError
from .layout import SECTOR, Disk, Partition
from .listing import InodeMap
from .merge.tree import decode, encode

MOUNT = {
    # Lazy initialisation would write all inode tables into the overlay
    "ext": "mount -t ext4 -o {mode},noatime,noinit_itable",
    "xfs": "mount -t xfs -o {mode},noatime,nouuid",
    "ntfs": "ntfs-3g -o {mode},noatime,norecover,streams_interface=xattr",
    "vfat": "mount -t vfat -o {mode},noatime,utf8,shortname=mixed,tz=UTC",
}
SET_LABEL = {"ext": "e2label {device} {label}",
             "xfs": "xfs_admin -L {label} {device}",
             "ntfs": "ntfslabel {device} {label}",
             "vfat": "fatlabel {device} {label}"}
EXT_BOOT_SECTORS = 1024
RESERVED = "reserved share"
# As dumpe2fs names them
EXT_SETTINGS = ("Default mount options", "Mount options", "Errors behavior",
                "Maximum mount count", "Check interval")
# Not those that the kernel or resize2fs turn on and off by themselves
EXT_FEATURES = ("casefold", "ea_inode", "encrypt", "fast_commit",
                "has_journal", "inline_data", "large_dir", "metadata_csum",
                "mmp", "project", "quota", "verity")


def unescape(text: str) -> str:
    return decode(re.sub(rb"\\x([0-9a-f]{2})",
                         lambda m: bytes.fromhex(m[1].decode()), encode(text)))


def _pairs(text: str, separator: str) -> dict[str, str]:
    pairs = (line.partition(separator) for line in text.splitlines())
    return {key.strip(): value.strip() for key, found, value in pairs if found}


def _parse_dump(dump: str, size: int) -> Disk:
    head, _, body = dump.partition("\n\n")
    partitions = []
    for number, line in re.findall(r"^/dev/[a-z]+(\d+) : (.*)", body, re.M):
        fields = dict(re.findall(r'(\w+)(?:=\s*("[^"]*"|[^,]*))?', line))
        partitions.append(Partition(int(number),
                                    int(fields.pop("start")) * SECTOR,
                                    int(fields.pop("size")) * SECTOR, fields))
    table = {key: value for key, value in _pairs(head, ":").items()
             if key in ("label", "label-id", "first-lba", "table-length")}
    return Disk(size, table, partitions)


def _ext_settings(facts: dict[str, str]) -> dict[str, str]:
    reserved = int(facts["Reserved block count"]) / int(facts["Block count"])
    return {RESERVED: f"{reserved:.0%}",
            **{key.lower(): value for key, value in facts.items()
               if key in EXT_SETTINGS},
            **{name: "on" for name in facts["Filesystem features"].split()
               if name in EXT_FEATURES}}


class Shape(NamedTuple):
    """What a file system is like, apart from its files."""

    size: int = 0
    boot_sectors: str = ""      # a digest
    inodes: InodeMap | None = None
    settings: dict[str, str] = {}   # that an administrator chooses


class Drive:
    """A disk that is attached to the appliance."""

    def __init__(self, appliance: Appliance, device: str) -> None:
        self.appliance = appliance
        self.device = device

    def digests(self, ranges: list[tuple[int, int]]) -> str:
        replies = self.appliance.agent.run(
            ("hash-range", self.device, start, end - start)
            for start, end in ranges)
        return " ".join(reply[0].decode() for reply in replies)

    def read_layout(self) -> Disk:
        size, dump, whole, *probes = self.appliance.sh(
            f"blockdev --getsize64 {self.device}; echo @@; "
            f"sfdisk --dump {self.device} 2>/dev/null || true; "
            f"for d in {self.device} {self.device}[0-9]*; do "
            "echo @@; echo DEVICE=$d; blkid -p -o udev $d 2>&1 || true; done"
        ).split("@@\n")
        disk = _parse_dump(dump, int(size))
        if not disk.partitions or "ID_FS_TYPE" in whole and (
                "ID_PART_TABLE_TYPE" not in whole):
            disk = Disk(int(size), {}, [Partition(0, 0, int(size), {})])
        facts = {each["DEVICE"]: each
                 for each in (_pairs(text, "=") for text in (whole, *probes))}
        partitions = []
        for each in disk.partitions:
            found = {} if each.is_extended else facts.get(
                FileSystem(self, each).device, {})
            partitions.append(each._replace(
                fs=found.get("ID_FS_TYPE", ""),
                uuid=found.get("ID_FS_UUID", ""),
                label=unescape(found.get("ID_FS_LABEL_ENC", ""))))
        return disk._replace(partitions=partitions,
                             loader=self.digests(disk.loader_ranges))

    def write_layout(self, disk: Disk) -> None:
        lines = [f"{key}: {value}" for key, value in disk.table.items()] + [""]
        for each in disk.partitions:
            lines.append(", ".join([
                f"{self.device}{each.number} : start={each.start // SECTOR}",
                f"size={each.size // SECTOR}",
                *(f"{k}={v}" if v else k for k, v in each.fields.items())]))
        script = self.appliance.upload("table",
                                       encode("\n".join(lines) + "\n"))
        # Some firmware wants the boot flag of a GPT's protective partition
        flag = "dd bs=1 count=1 status=none conv=notrunc"
        self.appliance.sh(
            f"{flag} skip=446 if={self.device} of=/tmp/flag; "
            "sfdisk -q --no-reread --no-tell-kernel --wipe never "
            f"--wipe-partitions never {self.device} <{script}; "
            + (f"{flag} seek=446 if=/tmp/flag of={self.device}; "
               if disk.kind == "gpt" else "")
            + f"sync {self.device}; blockdev --rereadpt {self.device}")

    def flush(self) -> None:
        self.appliance.sh(f"sync {self.device}")


class FileSystem:
    def __init__(self, drive: Drive, partition: Partition) -> None:
        self.drive = drive
        self.appliance = drive.appliance
        self.partition = partition
        self.kind = "ext" if partition.fs.startswith("ext") else partition.fs
        self.device = drive.device + str(partition.number or "")
        self.root = self.device.replace("/dev/", "/mnt/")

    def _mount(self, mode: str) -> str:
        return (f"mkdir -p {self.root}; {MOUNT[self.kind].format(mode=mode)} "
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
        name = f"{self.partition.fs} on {self.partition.name} of {whose}"
        try:
            blocks, block_size = self.appliance.sh(
                (f"ntfs-3g.probe --readwrite {self.device}; "
                 if self.kind == "ntfs" else "")
                + f"{self._mount('ro')}; stat -f -c '%b %S' {self.root}; "
                f"umount {self.root}; sync {self.device}").split()[-2:]
        except UpdateError as error:
            advice = ("start Windows and shut it down fully"
                      if self.kind == "ntfs" else "check it with fsck")
            raise Refused(f"{name} cannot be used as it is; {advice} "
                          f"({' '.join(str(error).split())})") from None
        size = int(blocks) * int(block_size)
        if self.kind == "ext":
            return self._ext_shape(size, name)
        return self._xfs_shape(size) if self.kind == "xfs" else Shape(size)

    def _ext_shape(self, size: int, name: str) -> Shape:
        head, groups = self.appliance.sh(
            f"dumpe2fs -h {self.device}; echo @@; dumpe2fs -g {self.device} "
            "2>/dev/null | cut -d: -f7").rsplit("@@\n", 1)
        facts = _pairs(head, ":")
        if facts["Filesystem state"] != "clean":
            raise Refused(f"{name} is {facts['Filesystem state']}; "
                          "repair it with fsck")
        start = self.partition.start
        return Shape(
            size, self.drive.digests([(start, start + EXT_BOOT_SECTORS)]),
            InodeMap(1, int(facts["Inodes per group"]),
                     int(facts.get("Inode size", 128)),
                     [int(block) * int(facts["Block size"])
                      for block in groups.split()[1:]]),
            _ext_settings(facts))

    def _xfs_shape(self, size: int) -> Shape:
        text = self.appliance.run(
            "xfs_db", "-r", "-c", "sb 0", "-c", "print blocksize agblocks "
            "agcount agblklog inopblog inodesize qflags", self.device)
        facts = {key: int(value, 0)
                 for key, value in _pairs(text, "=").items()}
        return Shape(size, "", InodeMap(
            0, 1 << facts["agblklog"] + facts["inopblog"], facts["inodesize"],
            [group * facts["agblocks"] * facts["blocksize"]
             for group in range(facts["agcount"])]),
            {"quota": "on"} if facts["qflags"] else {})

    def grow(self) -> None:
        """Makes it fill its partition."""
        if self.kind == "ntfs":
            self.appliance.sh(f"echo y | ntfsresize -f -P {self.device}; "
                              f"ntfsfix -d {self.device}")
            return
        with self.mounted(writable=True):
            if self.kind == "xfs":
                self.appliance.run("xfs_growfs", "-d", self.root)
            else:
                self.appliance.run("resize2fs", self.device)

    def set_label(self, label: str) -> None:
        # The label is the guest's text, and need not be UTF-8
        path = shlex.quote(self.appliance.upload(
            "label", encode(label or ("--" if self.kind == "xfs" else ""))))
        self.appliance.sh(SET_LABEL[self.kind].format(
            device=self.device, label=f'"$(cat {path})"'))
