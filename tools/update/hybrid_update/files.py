# SPDX-License-Identifier: GPL-2.0-or-later
"""Durable changes to the host's files."""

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
    finally:
        os.close(fd)


def rename(source: Path, target: Path) -> None:
    os.rename(source, target)
    sync(target.parent)


def write_atomically(path: Path, data: bytes, mode: int) -> None:
    fd, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(fd, "wb") as file:
            os.fchmod(fd, mode)
            file.write(data)
        sync(Path(name))
        rename(Path(name), path)
    finally:
        Path(name).unlink(missing_ok=True)


def copy_access(source: Path, target: Path) -> None:
    """Whoever could open `source` can open `target`, and nobody else."""
    info = source.stat()
    with suppress(PermissionError):
        os.chown(target, -1, info.st_gid)
        os.chown(target, info.st_uid, -1)
    os.chmod(target, info.st_mode & 0o777)
    with suppress(OSError):
        for name in os.listxattr(source):
            with suppress(OSError):
                os.setxattr(target, name, os.getxattr(source, name))
