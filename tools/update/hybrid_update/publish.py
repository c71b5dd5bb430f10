# SPDX-License-Identifier: GPL-2.0-or-later
"""A base's successor is named in a small file beside it."""

import json
from pathlib import Path

from . import images
from .errors import Refused, UpdateError
from .files import beside, write_atomically
from .images import Image

SUCCESSOR = ".successor"


def _marker(base: Image) -> Path:
    return beside(base.path.resolve(), SUCCESSOR)


def _versions(base: Image) -> list[Image]:
    """`base`, and then each version that was published over the one before."""
    versions = [base]
    while (marker := _marker(base)).exists():
        try:
            entry = json.loads(marker.read_bytes())
            path = marker.parent / entry["file"]
            replaces, identity = entry["replaces"], entry["content-id"]
        except (ValueError, KeyError, TypeError):
            raise UpdateError(f"{marker} is damaged; publish again") from None
        if replaces != base.identity:
            break               # left by another image of the same name
        base = images.inspect_base(path)
        if base.identity != identity:
            raise UpdateError(f"{path} is not the image that was published")
        if any(each.identity == identity for each in versions):
            raise UpdateError(f"{marker} leads back to an earlier version")
        versions.append(base)
    return versions


def newest(base: Image) -> Image:
    return _versions(base)[-1]


def predecessor(new: Image) -> Image:
    if new.backing:
        return new.backing
    if not new.parent:
        raise Refused(f"{new.path} was not made from another base; name the "
                      "one that it replaces with --replaces")
    found = images.find_sealed(new.path.parent, new.parent)
    if len(found) != 1:
        raise Refused(f"{new.path.parent} has {len(found)} copies of the base "
                      f"that {new.path.name} was made from; name the one that "
                      "it replaces with --replaces")
    return images.inspect(found[0])


def check(old: Image, new: Image) -> None:
    if any(each.identity == old.identity for each in _versions(new)):
        raise Refused(f"{new.path} is {old.path}, or is replaced by it")


def publish(old: Image, new: Image) -> None:
    marker, path = _marker(old), new.path.resolve()
    # A bare name stays right when hosts mount the folder in different places
    entry = {"file": path.name if path.parent == marker.parent else str(path),
             "content-id": new.identity, "replaces": old.identity}
    write_atomically(marker, json.dumps(entry, indent=2).encode() + b"\n",
                     like=old.path)


def withdraw(old: Image, new: Image) -> None:
    marker = _marker(old)
    if not marker.exists() or new.identity.encode() not in marker.read_bytes():
        raise Refused(f"{new.path} is not published over {old.path}")
    marker.unlink()
