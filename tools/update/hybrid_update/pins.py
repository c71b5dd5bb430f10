# SPDX-License-Identifier: GPL-2.0-or-later
"""Reads an image's pins, and gives pins to its successor."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .errors import UpdateError
from .images import NODE, Image, inspect, opened
from .programs import Monitor, run
from .ranges import Range, Ranges

# Cells in one look at the map: few, as most looks are at one small range
CELLS = 32
READ_SIZE = 1 << 20
STALL_SECONDS = 30


class Pins(NamedTuple):
    boot: Ranges = Ranges()
    manual: Ranges = Ranges()


def _pinned(monitor: Monitor, kind: str, start: int,
            size: int) -> Iterator[Range]:
    found = monitor("query-hybrid-map", {**NODE, "offset": start,
                                         "length": size, "cells": CELLS})
    end = found["offset"] + found["length"]
    for cell, offset in zip(found["cells"], range(found["offset"], end,
                                                  found["cell-size"])):
        length = min(found["cell-size"], end - offset)
        if cell[kind] >= length:
            yield offset, offset + length
        elif cell[kind] and length < size:
            yield from _pinned(monitor, kind, offset, length)


def read(guest: Image) -> Pins:
    """Of the topmost layer that has any: a snapshot starts without."""
    def of_kind(kind: str, layers: list[Image]) -> Ranges:
        if not layers:
            return Ranges()
        with opened(layers[0].path) as monitor:
            return Ranges(_pinned(monitor, kind, 0, layers[0].size))

    layers = [each for each in guest.own_layers
              if guest.format == each.format == "hybrid"]
    return Pins(
        of_kind("boot-pinned", [each for each in layers
                                if each.status["boot"]["pinned-bytes"]]),
        of_kind("manual-pinned", [each for each in layers
                                  if each.status["manual-pinned-bytes"]]))


def _replay_boot(monitor: Monitor, ranges: Ranges, socket: Path) -> None:
    """Only a boot makes boot pins, which the next real one can replace."""
    monitor("nbd-server-start",
            {"addr": {"type": "unix", "data": {"path": str(socket)}}})
    monitor("block-export-add", {**NODE, "type": "nbd", "id": "disk",
                                 "name": ""})
    monitor("hybrid-boot-begin", NODE)
    run("qemu-io", "-r", "--image-opts", "driver=nbd,server.type=unix,"
        f"server.path={str(socket).replace(',', ',,')}", text="".join(
            f"read -q {offset} {min(READ_SIZE, end - offset)}\n"
            for start, end in ranges
            for offset in range(start, end, READ_SIZE)))
    monitor("hybrid-boot-end", NODE)


def _wait_for_fetch(monitor: Monitor) -> None:
    least, since = None, time.monotonic()
    while (status := monitor("query-hybrid", NODE))["pending-bytes"]:
        if least is None or status["pending-bytes"] < least:
            least, since = status["pending-bytes"], time.monotonic()
        elif time.monotonic() - since > STALL_SECONDS:
            raise UpdateError(status.get("mover-error", "fetching stalled"))
        time.sleep(0.05)


def write(path: Path, pins: Pins, socket: Path) -> list[str]:
    """Returns what went wrong; the disk is right in any case."""
    problems = []
    if pins.boot or pins.manual:
        size = inspect(path, alone=True).size
        with opened(path, writable=True) as monitor:
            try:
                for start, end in pins.manual.within(0, size):
                    monitor("hybrid-pin", {**NODE, "offset": start,
                                           "length": end - start})
            except UpdateError as error:
                problems.append(f"some manual pins stay behind: {error}")
            try:
                if pins.boot:
                    _replay_boot(monitor, pins.boot.within(0, size), socket)
                _wait_for_fetch(monitor)
            except UpdateError as error:
                problems.append(f"its first boot may be slow: {error}")
    return problems
