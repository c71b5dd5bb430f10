# SPDX-License-Identifier: GPL-2.0-or-later
"""Replaces a guest's image so that a kill at any point leaves one whole.

Beside IMAGE there may be

    .updating   the overlay being built
    .previous   the image before the last update
    .undone     the image before the last rollback
    .*.discard  an older one of those two, on its way out
    .*.leaving  IMAGE itself, on its way to one of those two

IMAGE itself changes by a single rename.  The image that it replaces gets its
second name first, so until that rename the two names are one file, and that
is how an interrupted switch is recognised and undone.  Without hard links it
takes two renames, between which IMAGE is only there as .*.leaving.
"""

import errno
import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import chain, images
from .errors import InUse
from .files import beside, copy_access, rename, sync

NEXT, PREVIOUS, UNDONE = ".updating", ".previous", ".undone"
DISCARD, LEAVING = ".discard", ".leaving"
NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK)


def locate(name: Path) -> Path:
    """The image's real path, where an interrupted switch is made whole."""
    image = name.resolve()
    if not image.exists() and any(beside(image, suffix + LEAVING).exists()
                                  for suffix in (PREVIOUS, UNDONE)):
        with exclusive(image, wait=True):
            clean_up(image)
    return name.resolve(strict=True)


def _is_at(fd: int, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(fd), path.lstat())
    return False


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
            if _is_at(fd, path):
                try:
                    with suppress(OSError):
                        copy_access(image, path)
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def clean_up(image: Path) -> None:
    """Undoes a switch that did not happen, or finishes one that did."""
    for suffix in (PREVIOUS, UNDONE):
        kept = beside(image, suffix)
        if (leaving := beside(kept, LEAVING)).exists():
            rename(leaving, kept if image.exists() else image)
    for suffix in (PREVIOUS, UNDONE):
        kept, parked = beside(image, suffix), beside(image, suffix + DISCARD)
        if kept.exists() and kept.samefile(image):
            kept.unlink()
        if parked.exists() and not kept.exists():
            rename(parked, kept)
        images.remove(parked, image)
    images.remove(beside(image, NEXT), image)


def replace(image: Path, new: Path, keep_as: str,
            let_go: Callable[[], None] = lambda: None) -> None:
    """`let_go` closes what we ourselves have open of `image`."""
    kept = beside(image, keep_as)
    with chain.alone_with(image, let_go):
        chain.refuse_if_built_on(image)
        chain.check_replaceable(kept)
        if kept.exists():
            rename(kept, beside(kept, DISCARD))
        try:
            os.link(image, kept)
        except OSError as error:
            if error.errno not in NO_HARD_LINKS:
                raise
            rename(image, beside(kept, LEAVING))
        sync(image.parent)
        rename(new, image)
