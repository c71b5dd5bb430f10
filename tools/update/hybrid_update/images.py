# SPDX-License-Identifier: GPL-2.0-or-later
"""All that the update knows about image formats."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from .errors import InUse, Refused, UpdateError
from .files import copy_access, sync
from .programs import Monitor, NbdServer, run, storage_daemon
from .ranges import Ranges

NODE = {"node-name": "image"}


@dataclass
class Image:
    path: Path
    format: str
    size: int
    details: dict[str, Any]     # the format's own part of `qemu-img info`
    backing_name: str           # as the image spells it
    backing: "Image | None"
    snapshots: list[str]

    @property
    def sealed(self) -> bool:
        return bool(self.details.get("sealed"))

    @property
    def chain(self) -> list["Image"]:
        return [self, *(self.backing.chain if self.backing else ())]

    @property
    def identity(self) -> str:
        """Changes whenever the contents may have."""
        if self.sealed:
            return str(self.details["content-id"])
        info = self.path.stat()
        return hashlib.sha256(repr((
            info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns,
            info.st_ctime_ns, self.backing and self.backing.identity
        )).encode()).hexdigest()

    @property
    def parent(self) -> str | None:
        """The identity of the base that this one was made from."""
        if self.backing:
            return self.backing.identity
        return self.details.get("parent-id")

    @cached_property
    def status(self) -> dict[str, Any]:
        """The reply to query-hybrid."""
        if self.format != "hybrid":
            return {}
        with opened(self.path) as monitor:
            return dict(monitor("query-hybrid", NODE))

    @property
    def tiers(self) -> list[dict[str, Any]]:
        """Those that prove to be its own: a path in an image may be any file.
        """
        return [tier for tier in self.status.get("tiers", ())
                if tier["state"] == "active"]

    @property
    def tier_files(self) -> list[Path]:
        return [(self.path.parent / tier["file"]).resolve()
                for tier in self.tiers]

    @property
    def own_layers(self) -> list["Image"]:
        """A guest's image, and the snapshots between it and its base."""
        return self.chain[:self.depth_of(base_of(self))]

    @property
    def tiered(self) -> "Image":
        """The layer whose tiers the guest had: a snapshot may have none."""
        return next((each for each in self.own_layers
                     if self.format == "hybrid" and each.details.get("tiers")),
                    self)

    def depth_of(self, other: "Image") -> int | None:
        """How many layers of this image lie on top of `other`, if it does."""
        return next((depth for depth, each in enumerate(self.chain)
                     if each.identity == other.identity), None)


def _explain(error: UpdateError) -> UpdateError:
    if re.search(r'Failed to get .*" lock|Failed to lock byte', str(error)):
        return InUse("it is in use; shut the guest down first")
    return error


@contextmanager
def opened(path: Path, writable: bool = False) -> Iterator[Monitor]:
    """A hybrid image as NODE; only a writable one has its backing files."""
    with storage_daemon() as monitor:
        try:
            monitor("blockdev-add", {
                **NODE, "driver": "hybrid",
                "file": {"driver": "file", "filename": str(path)},
                **({} if writable else {"read-only": True, "backing": None})})
        except UpdateError as error:
            raise _explain(error) from None
        yield monitor


def backing_file(path: Path) -> str:
    """It may be in use, and its backing file gone."""
    info = json.loads(run("qemu-img", "info", "-U", "--output=json", path))
    return str(info.get("full-backing-filename", ""))


def inspect(path: Path, alone: bool = False) -> Image:
    """`alone` leaves the backing files closed."""
    try:
        layers = json.loads(run("qemu-img", "info", "--output=json",
                                *([] if alone else ["--backing-chain"]),
                                path.absolute()))
    except UpdateError as error:
        raise _explain(error) from None
    image = None
    for layer in reversed([layers] if alone else layers):
        image = Image(Path(layer["filename"]), layer["format"],
                      layer["virtual-size"],
                      layer.get("format-specific", {}).get("data", {}),
                      layer.get("backing-filename", ""), image,
                      [each["name"] for each in layer.get("snapshots", ())])
    assert image
    return image


def inspect_base(path: Path) -> Image:
    image = inspect(path)
    if image.format == "hybrid" and not image.sealed:
        raise Refused(f"{path} could still change; seal it first, with "
                      "`qemu-hybrid seal`")
    return image


def find_sealed(folder: Path, identity: str) -> list[Path]:
    found = []
    for path in sorted({each.resolve() for each in folder.iterdir()
                        if each.is_file()}):
        with suppress(UpdateError):
            info = json.loads(run("qemu-img", "info", "--output=json",
                                  "-f", "hybrid", path))
            if info["format-specific"]["data"].get("content-id") == identity:
                found.append(path)
    return found


def same_bytes(first: Image, second: Image, start: int, end: int) -> bool:
    try:
        run("qemu-img", "compare", "-q", *("json:" + json.dumps({
            "driver": "raw", "offset": start, "size": end - start,
            "file": {"driver": each.format, "file": {
                "driver": "file", "filename": str(each.path)}}})
            for each in (first, second)))
    except UpdateError:
        return False
    return True


def base_of(guest: Image) -> Image:
    """Unsealed layers above a sealed one, such as snapshots, are the guest's.
    """
    if guest.format not in ("hybrid", "qcow2"):
        raise Refused(f"it is a {guest.format} image, not a hybrid one")
    if guest.sealed:
        raise Refused("it is sealed; update its clones instead")
    if not guest.backing:
        raise Refused("it has no base to replace")
    sealed = next((each for each in guest.chain if each.sealed), None)
    if not sealed and guest.backing.backing:
        raise Refused("none of its backing images is sealed, so it is not "
                      "clear which one is the base; commit its snapshots "
                      "first")
    return sealed or guest.backing


def _fresh_name(folder: Path, name: str) -> str:
    """vm.fast gives vm.1.fast, and that gives vm.2.fast."""
    path = Path(name)
    stem, number = re.findall(r"(?s)^(.*?)(?:\.(\d+))?$", path.stem)[0]
    names = (path.with_name(f"{stem}.{i}{path.suffix}")
             for i in count(int(number or 0) + 1))
    return str(next(each for each in names if not (folder / each).exists()))


def create_successor(guest: Image, base: Image, path: Path) -> None:
    """Makes an empty overlay with the guest's settings, and tiers like its."""
    options, tiered = {}, guest.tiered
    for tier, file in zip(tiered.tiers, tiered.tier_files):
        if not file.is_file():
            raise Refused(f"its tier {tier['file']} is not a regular file, so "
                          "the new image cannot have one beside it; remove "
                          "the tier, update, and add it again")
        options[f"{tier['name']}_file"] = _fresh_name(
            path.parent, tier["file"] if tiered.path.parent == path.parent
            else str(file))
        options[f"{tier['name']}_size"] = tier["size"]
    for key in ("write-mode", "compression-type"):
        if key in guest.details:
            options[key.replace("-", "_")] = guest.details[key]
    if "epochs" in guest.details:
        options["epochs"] = "on" if guest.details["epochs"] else "off"

    # Not a symbolic link to it, which may come to name a later version
    backing = base.path.resolve()
    if (not Path(guest.backing_name).is_absolute()
            and backing.is_relative_to(path.parent)):
        backing = backing.relative_to(path.parent)
    run("qemu-img", "create", "-q", "-f", guest.format, "-F", base.format,
        # Without "./", a name with a colon would be taken for a protocol
        "-b", f"./{backing}" if ":" in backing.parts[0] else backing,
        *(each for key, value in options.items()
          for each in ("-o", f"{key}={str(value).replace(',', ',,')}")),
        path, str(max(guest.size, base.size)))
    # Now, so that the owner can clear up if root is killed
    new = inspect(path, alone=True)
    copy_access(guest.path, path)
    models = {tier["name"]: file
              for tier, file in zip(tiered.tiers, tiered.tier_files)}
    for tier, file in zip(new.tiers, new.tier_files):
        copy_access(models.get(tier["name"], guest.path), file)


def left_behind(guest: Image) -> list[str]:
    """What the guest's image has, and its successor will not."""
    tiered = guest.tiered
    notes = [f"its {tier['name']} tier is {tier['state']}, so the new image "
             "has none" for tier in tiered.status.get("tiers", ())
             if tier not in tiered.tiers]
    if below := guest.own_layers[1:]:
        notes.append(
            "the new image lies directly on the base, and includes its "
            "snapshots; only a rollback needs "
            + ", ".join(each.path.name for each in below))
    notes += [f"internal snapshot {name} stays in the image before the update"
              for name in guest.snapshots]
    notes += [f"dirty bitmap {bitmap['name']} is not carried over; start a "
              "new full backup" for bitmap in guest.details.get("bitmaps", ())]
    return notes


def finish_successor(guest: Image, path: Path) -> None:
    """Makes sure that the closed image is whole and durable."""
    run("qemu-img", "check", "-q", "-f", guest.format, path)
    for file in (path, *inspect(path, alone=True).tier_files):
        sync(file)
        sync(file.parent)


def record_name(path: Path) -> None:
    """A tier notes its image's name whenever that is opened for writing."""
    with suppress(InUse):
        if inspect(path, alone=True).details.get("tiers"):
            with opened(path, writable=True):
                pass


def warm(base: Image) -> None:
    """Readies this host for the first boot; without it, that boot does so."""
    if base.sealed:
        with suppress(UpdateError):
            run("qemu-hybrid", "warm", "--json", base.path)


def _deletable(path: Path) -> set[Path]:
    """A plain copy can use the tier of an image that moved, but not delete it.
    """
    try:
        plan = run("qemu-hybrid", "remove", "--dry-run", "--json", path)
    except UpdateError:
        return set()
    return set(map(Path, json.loads(plan)["removed"]))


def remove(path: Path, live: Path) -> None:
    """A tier goes with the image only if it proves to be that image's alone.
    """
    if not path.exists():
        return
    tiers: set[Path] = set()
    try:
        # Its base may be long gone
        tiers = (set(inspect(path, alone=True).tier_files)
                 - set(inspect(live, alone=True).tier_files))
        if tiers:
            tiers &= _deletable(path)
    except InUse:
        raise InUse(f"{path} or {live} is in use") from None
    except UpdateError:
        pass                    # half made or half removed
    for tier in filter(Path.is_file, tiers):
        tier.unlink()
    path.unlink()


def serve(path: Path, format_: str, socket: Path) -> NbdServer:
    return NbdServer(socket, f"--format={format_}", "--discard=unmap",
                     "--detect-zeroes=unmap", path)


class View:
    """An image under a throw-away layer, in which journals can be replayed.

    While it is served, nobody can open the image for writing.
    """

    def __init__(self, image: Image, socket: Path) -> None:
        self.image = image
        self.socket = socket
        self._layer = socket.with_suffix(".qcow2")
        try:
            run("qemu-img", "create", "-q", "-f", "qcow2", "-o",
                "extended_l2=on", "-b", image.path, "-F", image.format,
                self._layer)
            self._server = NbdServer(socket, "--format=qcow2", self._layer)
        except UpdateError as error:
            raise _explain(error) from None

    def close(self) -> None:
        self._server.stop()
        self._layer.unlink(missing_ok=True)

    def _map(self) -> list[dict[str, Any]]:
        return list(json.loads(run("qemu-img", "map", "--output=json", "-U",
                                   "-f", "qcow2", self._layer)))

    def written_over(self, base: Image) -> Ranges:
        """Where it may differ from `base`, as of the last flush."""
        depth = self.image.depth_of(base)
        assert depth is not None
        return Ranges((each["start"], each["start"] + each["length"])
                      for each in self._map()
                      if each["depth"] <= depth and each["present"])

    def data(self) -> Ranges:
        return Ranges((each["start"], each["start"] + each["length"])
                      for each in self._map() if not each["zero"])
