# SPDX-License-Identifier: GPL-2.0-or-later
"""A host with a small SSD, and guests that are storage daemons."""

import contextlib
import json
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

import nbd  # type: ignore

from served import Monitor
from tracefile import MiB, PROGRAMS


def file_node(path: Path, direct: bool = False) -> dict[str, object]:
    return {'driver': 'file', 'filename': str(path),
            'cache': {'direct': direct}}


class Guest:
    def __init__(self, node: dict[str, object], address: Path) -> None:
        address.unlink(missing_ok=True)
        self._socket, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [PROGRAMS / 'qemu-storage-daemon', '--blockdev',
                 json.dumps({'driver': 'hybrid', 'node-name': 'disk', **node}),
                 '--nbd-server', f'addr.type=unix,addr.path={address.name}',
                 '--export', 'nbd,id=disk,node-name=disk,writable=on',
                 '--chardev', f'socket,id=qmp,fd={theirs.fileno()}',
                 '--monitor', 'qmp'],
                pass_fds=[theirs.fileno()], cwd=address.parent)
        self.monitor = Monitor(self._socket)
        self.disk = nbd.NBD()
        self.disk.set_request_structured_replies(False)
        self.disk.set_pread_initialize(False)
        self.disk.set_export_name('disk')
        self.disk.connect_unix(str(address))

    def tier(self) -> Any:
        return self.monitor.status()['tiers'][0]

    def write_back(self) -> None:
        self.monitor.command('hybrid-writeback', {'node-name': 'disk'})
        while (status := self.monitor.status())['pending-bytes']:
            if 'mover-error' in status:
                raise OSError(f'write-back fails: {status["mover-error"]}')
            time.sleep(0.05)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()
        self._socket.close()


class Host(contextlib.ExitStack):
    """All that it starts and mounts ends with its `with`."""

    def __init__(self, folder: Path, ssd_size: int) -> None:
        super().__init__()
        self.folder, self.ssd = folder, folder / 'ssd'
        self.ssd.mkdir(parents=True)
        subprocess.run(['mount', '-t', 'tmpfs', '-o', f'size={ssd_size}',
                        'tmpfs', self.ssd], check=True)
        self.callback(subprocess.run, ['umount', self.ssd], check=True)

    def tool(self, *args: object) -> Any:
        return json.loads(subprocess.check_output(
            [str(PROGRAMS / 'qemu-hybrid'), *map(str, args), '--json']))

    def clones(self, count: int, size: int) -> list[Path]:
        source, base = self.folder / 'source', self.folder / 'base'
        source.write_bytes(os.urandom(MiB))
        os.truncate(source, size)
        self.tool('import', source, base, '--fast-dir', self.ssd)
        images = [self.folder / f'vm{number}' for number in range(count)]
        for image in images:
            self.tool('clone', base, image)
        return images

    def start(self, image: Path,
              node: dict[str, object] | None = None) -> Guest:
        guest = Guest(node or {'file': file_node(image)},
                      self.folder / f'{image.name}.nbd')
        self.callback(guest.stop)
        return guest

    def used(self) -> int:
        fs = os.statvfs(self.ssd)
        return (fs.f_blocks - fs.f_bfree) * fs.f_frsize
