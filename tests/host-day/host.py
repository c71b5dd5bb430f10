# SPDX-License-Identifier: GPL-2.0-or-later
"""A host with images and guests, and a plain model of what each disk holds."""

import json
import os
import random
import re
import select
import signal
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import nbd

from monitor import answers, qmp
from toolcase import BIN, MiB, noise, wait_until

SIZE, BLOCK, SECTOR = 8 * MiB, 4096, 512


class Fault(Exception):
    """The product has done wrong.  Faults of one `kind` count as the same."""

    def __init__(self, kind, detail):
        super().__init__(f'{kind}: {detail}')
        self.kind = kind


@dataclass(eq=False)
class Image:
    name: str
    data: bytes                 # as of the last flush
    below: 'Image | None' = None
    sealed: bool = False
    format: str = 'hybrid'
    guest: 'Guest | None' = None
    unflushed: list = field(default_factory=list)   # (offset, data)
    past: list = field(default_factory=list)        # likewise, from zeroes

    def __post_init__(self):
        self.settle(self.data)

    def settle(self, data):
        """With epochs, no loss of a tier may go back beyond this."""
        self.data, self.unflushed, self.past = data, [], [(0, data)]

    def change(self, offset, data):
        self.unflushed.append((offset, data))
        self.past.append((offset, data))

    def has_been(self, seen):
        """QEMU cuts the ragged ends off a request for zeroes."""
        data = bytearray(SIZE)
        for offset, piece in self.past:
            end = offset + len(piece)
            cuts = () if any(piece) else (offset - offset % -BLOCK,
                                          end - end % BLOCK)
            for cut in (*(cut for cut in cuts if offset < cut < end), end):
                data[offset:cut] = piece[:cut - offset]
                if data == seen:
                    return True
        return False

    @property
    def path(self):
        """For QEMU, which takes a bare name with a colon for a URL."""
        return f'./{self.name}'

    def chain(self):
        return [self] + (self.below.chain() if self.below else [])

    def newest(self):
        data = bytearray(self.data)
        for offset, piece in self.unflushed:
            data[offset:offset + len(piece)] = piece
        return bytes(data)

    def flush(self):
        self.data, self.unflushed = self.newest(), []

    def may_hold(self, at, sector):
        """After a crash, a sector is as any write since the flush left it."""
        return sector == self.data[at:at + SECTOR] or any(
            offset <= at and sector == piece[at - offset:at - offset + SECTOR]
            for offset, piece in self.unflushed)


class Guest:
    """An emulator, or `serve`, with a client that does the guest's I/O."""

    def __init__(self, host, image, served):
        host.starts += 1
        stem = host.folder / f'run/{host.starts}'
        self.served, self.monitor = served, f'{stem}.qmp'
        self.opened_as = image.name
        self.client = nbd.NBD()
        command = (
            ['qemu-hybrid', 'serve', '--no-update', '--name', stem.name,
             image.path] if served else
            ['qemu-system-x86_64', '-nodefaults', '-display', 'none', '-S',
             '-m', '32', '-qmp', f'unix:{self.monitor},server=on,wait=off',
             '-drive', f'file={image.path},format={image.format},if=none,'
             'id=disk,node-name=first,discard=unmap', '-device',
             'virtio-blk,drive=disk,share-rw=on'])
        self.log = Path(f'{stem}.log')
        with self.log.open('w') as log:
            self.process = subprocess.Popen(
                [BIN / command[0], *command[1:]], stdout=subprocess.DEVNULL,
                stderr=log, cwd=host.hdd, env=host.environment,
                start_new_session=True)
        host.processes.append(self.process)
        wait_until(lambda: self.process.poll() is not None or
                   answers(self.monitor))
        self.assert_alive()
        if not served:
            self.qmp('nbd-server-start',
                     addr={'type': 'unix', 'data': {'path': f'{stem}.sock'}})
            self.qmp('block-export-add', type='nbd', id='export', name='',
                     node_name='first', writable=True)
        self.client.connect_unix(f'{stem}.sock')

    def qmp(self, command, **arguments):
        return qmp(self.monitor, command, **arguments)

    def assert_alive(self):
        if self.process.poll() is not None:
            raise Fault('a guest has died', self.log.read_text())

    def stop(self):
        self.assert_alive()
        self.client.shutdown()
        self.process.terminate()
        if self.process.wait(300):
            raise Fault('a guest did not stop cleanly', self.log.read_text())


def kill(process):
    """Kills its children too, and returns once all have let go of their files.
    """
    if process.poll() is not None:
        return
    children = [os.pidfd_open(int(pid))
                for task in Path(f'/proc/{process.pid}/task').iterdir()
                for pid in (task / 'children').read_text().split()]
    process.kill()
    for child in children:
        signal.pidfd_send_signal(child, signal.SIGKILL)
        select.select([child], [], [])
        os.close(child)
    process.wait()


class Host:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.hdd, self.ssd = self.folder / 'hdd', self.folder / 'ssd'
        for name in ('hdd', 'attic', 'run'):
            (self.folder / name).mkdir()
        self.environment = {**os.environ,
                            'QEMU_HYBRID_RUN_DIR': str(self.folder / 'run')}
        self.images, self.processes, self.starts = {}, [], 0

        data = noise(SIZE // 2) + b'base' * (SIZE // 16) + bytes(SIZE // 4)
        (self.folder / 'source').write_bytes(data)
        self.tool('import', '../source', 'base', '--fast-dir', self.ssd)
        base = self.add(Image('base', data, sealed=True))
        for name in 'abc':
            self.tool('clone', 'base', name)
            self.add(Image(name, data, base))
        self.img('amend', '-o', 'epochs=off', 'c')

    def close(self):
        for process in self.processes:
            kill(process)

    def add(self, image):
        self.images[image.name] = image
        return image

    def overlays(self, image):
        return [each for each in self.images.values() if each.below is image]

    def holders(self, image):
        """The running images that have it open."""
        return [each for each in self.images.values()
                if each.guest and image in each.chain()]

    def start(self, program, *args):
        process = subprocess.Popen(
            [BIN / program, *map(str, args)], cwd=self.hdd, text=True,
            env=self.environment, stdout=subprocess.PIPE,
            stderr=subprocess.PIPE)
        self.processes.append(process)
        return process

    def run(self, program, *args, must_refuse=None, may_refuse=None):
        """Returns the output, or None after a refusal.

        A refusal has to match the pattern in `must_refuse` or `may_refuse`.
        """
        process = self.start(program, *args)
        output, errors = process.communicate(timeout=300)
        what = f'{program} {args[0]}'
        detail = f'{args}: exit {process.returncode}\n{output}{errors}'
        causes = '|'.join(filter(None, (must_refuse, may_refuse)))
        if not process.returncode and must_refuse:
            raise Fault(f'{what} did not refuse', detail)
        if process.returncode < 0 or (
                process.returncode and not (causes and
                                            re.search(causes, errors))):
            raise Fault(f'{what} failed', detail)
        return None if process.returncode else output

    def tool(self, *args, **refusals):
        output = self.run('qemu-hybrid', *args, '--json', **refusals)
        return output and json.loads(output)

    def img(self, *args, **refusals):
        return self.run('qemu-img', *args, **refusals)

    def details(self, image):
        return json.loads(self.img('info', '-U', '--output=json',
                                   image.path))['format-specific']['data']

    def fast_tier(self, image):
        """Its file, if the image has a fast tier that works."""
        status, = self.tool('status', image.name)['images']
        return next((self.hdd / tier['file'] for tier in status['tiers']
                     if (tier['name'], tier['state']) == ('fast', 'active')),
                    None)

    def read(self, image, **refusals):
        if image.guest:
            image.guest.assert_alive()
            return bytes(image.guest.client.pread(SIZE, 0))
        if self.img('convert', '-f', image.format, image.path, '../seen',
                    **refusals) is None:
            return None
        return (self.folder / 'seen').read_bytes()

    def verify(self, image, seen=None):
        seen, expected = seen or self.read(image), image.newest()
        if seen != expected:
            at = next(at for at in range(0, SIZE + 1, SECTOR)
                      if seen[at:at + SECTOR] != expected[at:at + SECTOR])
            raise Fault('a disk differs', f'{image.name} at offset {at}')

    def verify_all(self):
        for image in self.images.values():
            self.verify(image)

    def recover(self, image):
        """Takes what a crash has left, if it may, as the disk from now on."""
        seen = self.read(image)
        for at in range(0, SIZE, SECTOR):
            if not image.may_hold(at, seen[at:at + SECTOR]):
                raise Fault('a crash lost data', f'{image.name} at {at}')
        image.change(0, seen)
        image.flush()


def guest_io(image, seed):
    """A burst of small and large writes, zeroes, reads and flushes."""
    dice, client = random.Random(seed), image.guest.client
    for _ in range(dice.randint(1, 40)):
        unit = dice.choice((SECTOR, 4096, 4096, 4096, 65536))
        length = unit * dice.choice((1, 1, 1, 2, 3, 16))
        offset = unit * dice.randrange((SIZE - length) // unit + 1)
        kind, = dice.choices(('write', 'zero', 'read', 'flush'), (12, 1, 3, 2))
        if kind == 'write':
            image.change(offset, dice.randbytes(length))
            client.pwrite(image.unflushed[-1][1], offset)
        elif kind == 'zero':
            image.change(offset, bytes(length))
            client.zero(length, offset)
        elif kind == 'flush':
            client.flush()
            image.flush()
        elif (client.pread(length, offset) !=
              image.newest()[offset:offset + length]):
            raise Fault('a disk differs', f'{image.name} at offset {offset}')
