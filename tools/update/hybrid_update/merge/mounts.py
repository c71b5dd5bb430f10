# SPDX-License-Identifier: GPL-2.0-or-later
"""Paths as a file system has them, and as the guest sees them."""

from typing import NamedTuple


def is_under(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder + "/")


class Mounts(NamedTuple):
    """Where one file system shows; Btrfs may show in several places."""

    # From the mount point to the folder that is mounted; "" is a root
    folders: dict[str, str] = {"": ""}
    # What goes before a path that shows nowhere, for the user
    name: str = ""

    @property
    def main_folder(self) -> str:
        return self.folders[min(self.folders, key=len)] if self.folders else ""

    def outer(self, path: str) -> str | None:
        found = [(len(folder), point + path[len(folder):])
                 for point, folder in self.folders.items()
                 if is_under(path, folder)]
        return max(found)[1] if found else None

    def shown(self, path: str) -> str:
        outer = self.outer(path)
        return (self.name + path if outer is None else outer) or "/"
