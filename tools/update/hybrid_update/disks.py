# SPDX-License-Identifier: GPL-2.0-or-later
"""Partition tables and LVM, handled with the appliance's tools."""

import re
import shlex

from . import lvm
from .appliance import Appliance
from .merge.tree import decode, encode
from .partitions import (FIRST_LOGICAL, PHYSICAL_VOLUME, SECTOR, Disk,
                         Partition)

# LVM sees one disk, and touches nothing but its metadata
LVM_SETTINGS = (
    'devices {{ global_filter = [ "a|^{device}[0-9]*$|", "r|.*|" ] '
    'obtain_device_list_from_udev = 0 hints = "none" }} '
    "global {{ activation = 0 }} backup {{ backup = 0 archive = 0 }}")


def unescape(text: str) -> str:
    return decode(re.sub(rb"\\x([0-9a-f]{2})",
                         lambda m: bytes.fromhex(m[1].decode()), encode(text)))


def pairs(text: str, separator: str) -> dict[str, str]:
    split = (line.partition(separator) for line in text.splitlines())
    return {key.strip(): value.strip() for key, found, value in split if found}


def _parse_dump(dump: str, size: int) -> Disk:
    head, _, body = dump.partition("\n\n")
    partitions = []
    for number, line in re.findall(r"^/dev/[a-z]+(\d+) : (.*)", body, re.M):
        fields = dict(re.findall(r'(\w+)(?:=\s*("[^"]*"|[^,]*))?', line))
        partitions.append(Partition(int(number),
                                    int(fields.pop("start")) * SECTOR,
                                    int(fields.pop("size")) * SECTOR, fields))
    table = {key: value for key, value in pairs(head, ":").items()
             if key in ("label", "label-id", "first-lba", "table-length")}
    return Disk(size, table, partitions)


def _probed(partition: Partition, found: dict[str, str]) -> Partition:
    return partition._replace(
        fs=found.get("ID_FS_TYPE", ""), uuid=found.get("ID_FS_UUID", ""),
        label=unescape(found.get("ID_FS_LABEL_ENC", "")))


class Drive:
    """A disk that is attached to the appliance."""

    def __init__(self, appliance: Appliance, device: str,
                 is_scratch: bool) -> None:
        self.appliance = appliance
        self.device = device
        # What is written to it is thrown away
        self.is_scratch = is_scratch
        self.disguised: set[str] = set()    # devices that got a new UUID
        self._mapped: set[str] = set()

    def device_of(self, partition: Partition) -> str:
        if not partition.pieces:
            return self.device + str(partition.number or "")
        name = f"{self.device.removeprefix('/dev/')}-{partition.number}"
        if name not in self._mapped:
            table = [f"{offset // SECTOR} {size // SECTOR} linear "
                     f"{self.device}{number or ''} {start // SECTOR}"
                     for (offset, _, _), (number, _, start, size)
                     in zip(partition.placement.pieces, partition.pieces)]
            self.appliance.sh(
                f"modprobe dm_mod; printf '%s\\n' {shlex.join(table)} | "
                f"DM_DISABLE_UDEV=1 dmsetup create {name}")
            self._mapped.add(name)
        return f"/dev/mapper/{name}"

    def _lvm(self, command: str) -> str:
        settings = shlex.quote(LVM_SETTINGS.format(device=self.device))
        return f"command lvm {command} --nolocking --config {settings}"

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
                 for each in (pairs(text, "=") for text in (whole, *probes))}
        disk = disk._replace(
            loader=self.digests(disk.loader_ranges),
            partitions=[_probed(each, {} if each.is_extended
                                else facts.get(self.device_of(each), {}))
                        for each in disk.partitions])
        if any(each.fs == PHYSICAL_VOLUME for each in disk.partitions):
            return self._with_groups(disk)
        return disk

    def _with_groups(self, disk: Disk) -> Disk:
        texts = self.appliance.sh(
            "rm -rf /tmp/groups; mkdir /tmp/groups; "
            f"{self._lvm('vgcfgbackup --readonly -f /tmp/groups/%s')} "
            ">/dev/null 2>&1 || true; for f in /tmp/groups/*; do "
            '[ ! -e "$f" ] || { echo @@; cat "$f"; }; done').split("@@\n")[1:]
        groups, obstacle = [], "spans another disk, or is damaged"
        for text in texts:
            try:
                groups.append(lvm.parse(text))
            except lvm.Unsupported as error:
                obstacle = str(error)
        volumes = [(group, name) for group in groups for name in group.logical]
        logical = [disk.volume(group, name, number) for number, (group, name)
                   in enumerate(volumes, FIRST_LOGICAL)]
        probes = self.appliance.sh("; ".join([":", *(
            f"echo @@; blkid -p -o udev {self.device_of(each)} 2>&1 || true"
            for each in logical), "echo END"])).split("@@\n")[1:]
        return disk._replace(
            groups=list(map(lvm.format_group, groups)),
            logical=[_probed(each, pairs(text, "="))
                     for each, text in zip(logical, probes, strict=True)],
            partitions=[
                each._replace(remark=f"whose group {obstacle}")
                if each.fs == PHYSICAL_VOLUME and not any(
                    each.number in group.physical for group in groups)
                else each for each in disk.partitions])

    def write_group(self, group: lvm.Group) -> None:
        """As one restores a group's metadata; its volumes' data stays."""
        file = self.appliance.upload(
            "group", encode(lvm.format_group(group, self.device)))
        self.appliance.sh("; ".join([*(self._lvm(
            f"pvcreate -ff -y -Zn --restorefile {file} --uuid "
            f"{shlex.quote(fields['id'][1:-1])} {self.device}{number or ''}")
            for number, fields in group.physical.items()),
            self._lvm(f"vgcfgrestore -y -f {file} "
                      + shlex.quote(group.name))]))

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
