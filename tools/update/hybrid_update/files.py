# SPDX-License-Identifier: GPL-2.0-or-later
"""Durable changes to the host's files."""

import errno
import os
import tempfile
from contextlib import suppress
from pathlib import Path


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    except OSError as error:
        # Some file systems have nothing to sync for a folder
        if error.errno != errno.EINVAL or not path.is_dir():
            raise
    finally:
        os.close(fd)


def rename(source: Path, target: Path) -> None:
    os.rename(source, target)
    sync(target.parent)


def write_atomically(path: Path, data: bytes,
                     like: Path | None = None) -> None:
    """The file is private, or as accessible as `like`."""
    fd, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(fd, "wb") as file:
            file.write(data)
        if like:
            copy_access(like, Path(name))
        sync(Path(name))
        rename(Path(name), path)
    finally:
        Path(name).unlink(missing_ok=True)


def copy_access(source: Path, target: Path) -> None:
    """Whoever could open `source` can open `target`, and nobody else."""
    # Where the mount decides these, they are equal, and cannot be set
    info, has = source.stat(), target.stat()
    with suppress(PermissionError):
        if has.st_gid != info.st_gid:
            os.chown(target, -1, info.st_gid)
        if has.st_uid != info.st_uid:
            os.chown(target, info.st_uid, -1)
    if (has.st_mode ^ info.st_mode) & 0o777:
        os.chmod(target, info.st_mode & 0o777)
    with suppress(OSError):
        for name in os.listxattr(source):
            with suppress(OSError):
                os.setxattr(target, name, os.getxattr(source, name))
