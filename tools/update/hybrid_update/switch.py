# SPDX-License-Identifier: GPL-2.0-or-later
"""Replaces a guest's image so that a kill at any point leaves one whole.

Beside IMAGE there may be

    .updating   the overlay being built
    .previous   the image before the last update
    .undone     the image before the last rollback
    .*.discard  an older one of those two, on its way out

IMAGE itself changes by a single rename.  The image that it replaces gets its
second name first, so until that rename the two names are one file, and that
is how an interrupted switch is recognised and undone.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import images
from .errors import InUse
from .files import beside, rename, sync

NEXT, PREVIOUS, UNDONE = ".updating", ".previous", ".undone"
DISCARD = ".discard"


@contextmanager
def exclusive(image: Path, wait: bool) -> Iterator[None]:
    """Keeps other updates away.  QEMU's own locks keep the guest away."""
    path = beside(image, ".update-lock")
    while True:
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o644)
        with open(fd, "wb"):
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise InUse("another update of it is in progress") from None
            # The last holder removes the file, perhaps after we opened it
            if os.fstat(fd).st_nlink:
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def clean_up(image: Path) -> None:
    """Undoes a switch that did not happen, or finishes one that did."""
    for suffix in (PREVIOUS, UNDONE):
        kept, parked = beside(image, suffix), beside(image, suffix + DISCARD)
        if kept.exists() and kept.samefile(image):
            kept.unlink()
        if parked.exists() and not kept.exists():
            rename(parked, kept)
        images.remove(parked, image)
    images.remove(beside(image, NEXT), image)


def replace(image: Path, new: Path, keep_as: str) -> None:
    kept = beside(image, keep_as)
    if kept.exists():
        rename(kept, beside(kept, DISCARD))
    os.link(image, kept)
    sync(image.parent)
    rename(new, image)
