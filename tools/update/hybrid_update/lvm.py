# SPDX-License-Identifier: GPL-2.0-or-later
"""LVM's metadata as plain values, from and to the text of vgcfgbackup.

Clones have equal names and UUIDs, so LVM is only ever shown one disk, and
activates nothing.  Volumes are mapped from what this text says.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

SECTOR = 512
TOKEN = re.compile(r'#.*|("(?:[^"\\]|\\.)*"|\[[^]]*\]|[{}=]|[^\s{}=#]+)')

Fields = dict[str, str]         # values as they are written


class Unsupported(Exception):
    """Says what a volume group has that cannot be merged."""


class Run(NamedTuple):
    """Extents that lie together."""

    partition: int
    first: int
    length: int


class LogicalVolume(NamedTuple):
    fields: Fields
    runs: list[Run]


class Group(NamedTuple):
    name: str
    fields: Fields
    physical: dict[int, Fields]     # by partition
    logical: dict[str, LogicalVolume]

    @property
    def extent_size(self) -> int:
        return int(self.fields["extent_size"]) * SECTOR

    def place(self, run: Run) -> tuple[int, int]:
        """The start within its partition, and the size."""
        return (int(self.physical[run.partition]["pe_start"]) * SECTOR
                + run.first * self.extent_size, run.length * self.extent_size)


def _section(tokens: Iterator[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in tokens:
        if name == "}":
            break
        if next(tokens) == "{":
            found[name] = _section(tokens)
        else:
            found[name] = str(next(tokens))
    return found


def _fields(section: dict[str, Any], *without: str) -> Fields:
    return {key: value for key, value in section.items()
            if isinstance(value, str) and key not in without}


def parse(text: str) -> Group:
    config = _section(filter(None, TOKEN.findall(text)))
    (name, group), = (each for each in config.items()
                      if isinstance(each[1], dict))
    numbers, physical = {}, {}
    for key, section in group["physical_volumes"].items():
        device = re.fullmatch(r'"/dev/[a-z]+(\d*)"', section["device"])
        if not device or "MISSING" in section.get("flags", ""):
            raise Unsupported("spans another disk")
        numbers[key] = int(device[1] or 0)
        physical[numbers[key]] = _fields(section, "device")
    logical = {}
    for key, section in group.get("logical_volumes", {}).items():
        runs = []
        for segment in section.values():
            if isinstance(segment, dict):
                if (segment["type"], segment.get("stripe_count")) != (
                        '"striped"', "1"):
                    raise Unsupported("has thin, cached, striped, mirrored or "
                                      "snapshot volumes")
                where, first = re.findall(r"\w+", segment["stripes"])
                runs.append(Run(numbers[where], int(first),
                                int(segment["extent_count"])))
        logical[key] = LogicalVolume(_fields(section, "segment_count"), runs)
    return Group(name, _fields(group), physical, logical)


def _lines(section: dict[str, Any]) -> Iterator[str]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from (f"{key} {{", *_lines(value), "}")
        else:
            yield f"{key} = {value}"


def _volume(volume: LogicalVolume) -> dict[str, Any]:
    section: dict[str, Any] = {**volume.fields,
                               "segment_count": len(volume.runs)}
    start = 0
    for number, run in enumerate(volume.runs, 1):
        section[f"segment{number}"] = {
            "start_extent": start, "extent_count": run.length,
            "type": '"striped"', "stripe_count": 1,
            "stripes": f'["pv{run.partition}", {run.first}]'}
        start += run.length
    return section


def format_group(group: Group, disk: str = "/dev/disk") -> str:
    return "\n".join(_lines({
        "contents": '"Text Format Volume Group"', "version": 1,
        "description": '""', "creation_host": '""', "creation_time": 0,
        group.name: {
            **group.fields,
            "physical_volumes": {
                f"pv{number}": {**fields, "device": f'"{disk}{number or ""}"'}
                for number, fields in group.physical.items()},
            "logical_volumes": {name: _volume(volume) for name, volume
                                in group.logical.items()}}})) + "\n"
