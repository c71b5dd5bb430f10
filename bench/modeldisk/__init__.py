# SPDX-License-Identifier: GPL-2.0-or-later
"""The modelled hard disk, for benchmarks."""

import json
import os
import subprocess
import time
from pathlib import Path


class ModelDisk:
    """Shows `folder` at `path`, as slow as a hard disk, within a `with`."""

    def __init__(self, programs: Path, folder: Path, path: Path,
                 wait: bool = True) -> None:
        self.folder = folder
        self.path = path
        self._command = [str(programs / 'hybrid-modeldisk'), str(folder),
                         str(path), *([] if wait else ['--no-wait'])]

    def __enter__(self) -> 'ModelDisk':
        self.folder.mkdir(exist_ok=True)
        self.path.mkdir(exist_ok=True)
        self._process = subprocess.Popen(self._command)
        while not os.path.ismount(self.path):
            if self._process.poll() is not None:
                raise OSError(f'could not mount {self.path} with FUSE')
            time.sleep(0.01)
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.wait()

    def stats(self) -> dict[str, int]:
        """reads, read-bytes, writes, written-bytes, syncs, busy-us so far."""
        stats: dict[str, int] = json.loads((self.path / '.stats').read_text())
        return stats
