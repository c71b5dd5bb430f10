# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest's driver for vhost-user-blk, played through QEMU's qtest."""

import mmap
import socket
import struct
import subprocess
import sys
from pathlib import Path

from toolcase import BIN, TOP, KiB, MiB, wait_until

sys.path.insert(0, str(TOP / 'scripts/lib'))

from guest import Guest  # noqa: E402

READ, WRITE = 0, 1
BLOCK = 4 * KiB
QUEUE_SIZE = 128
SLOT = 4

# In the guest's address space
DESCRIPTORS, AVAILABLE, USED, HEADERS, DATA = (
    16 * MiB + n * 64 * KiB for n in range(5))
COMMON = 0xe0000000
STATUS, CONFIG, NOTIFY = COMMON + 20, COMMON + 0x2000, COMMON + 0x3000


class VirtioGuest:
    """Each request has a number, and memory of its own."""

    def __init__(self, case, path):
        listener = case.enterContext(socket.socket(socket.AF_UNIX))
        listener.bind('qtest')
        listener.listen()
        listener.settimeout(300)
        self.machine = Guest(
            BIN / 'qemu-system-x86_64', 'qtest', Path('console'),
            ['-qtest', 'unix:qtest', '-qtest-log', 'none', '-object',
             'memory-backend-file,id=ram,size=1G,mem-path=ram,share=on',
             '-machine', 'memory-backend=ram',
             '-chardev', f'socket,id=disk,path={path},reconnect-ms=50',
             '-device', 'vhost-user-blk-pci,chardev=disk,num-queues=1,'
             f'addr={SLOT}'])
        case.enterContext(self.machine)
        case.addCleanup(subprocess.Popen.kill, self.machine.process)
        with listener.accept()[0] as connection:
            self.qtest = case.enterContext(connection.makefile('rw'))
        with open('ram', 'r+b') as ram:
            self.memory = case.enterContext(mmap.mmap(ram.fileno(), 0))
        self.count = 0
        self.set_up_device()

    def ask(self, *words):
        print(*words, file=self.qtest, flush=True)
        reply = self.qtest.readline().split()
        assert reply[:1] == ['OK'], reply
        return int(reply[1], 0) if reply[1:] else None

    def set_up_device(self):
        for register, value in (0x20, COMMON), (0x24, 0), (4, 6):
            self.ask('outl', 0xcf8, 1 << 31 | SLOT << 11 | register)
            self.ask('outl', 0xcfc, value)
        self.ask('writeb', STATUS, 3)
        for word, features in enumerate([1 << 9, 1]):   # flush; version 1
            self.ask('writel', COMMON + 8, word)
            self.ask('writel', COMMON + 12, features)
        self.ask('writeb', STATUS, 11)
        self.ask('writew', COMMON + 24, QUEUE_SIZE)
        for index, address in enumerate([DESCRIPTORS, AVAILABLE, USED]):
            self.ask('writel', COMMON + 32 + 8 * index, address)
        self.ask('writew', COMMON + 28, 1)
        self.ask('writeb', STATUS, 15)

    def sees_write_cache(self):
        return self.ask('readb', CONFIG + 32)

    def submit(self, kind, offset, data=bytes(BLOCK)):
        number, self.count = self.count, self.count + 1
        header, buffer = HEADERS + 32 * number, DATA + BLOCK * number
        struct.pack_into('<IIQB', self.memory, header, kind, 0, offset // 512,
                         0xff)
        self.memory[buffer:buffer + BLOCK] = data
        parts = [(header, 16, 1), (buffer, BLOCK, 3 if kind == READ else 1),
                 (header + 16, 1, 2)]
        for index, part in enumerate(parts, 3 * number):
            struct.pack_into('<QIHH', self.memory, DESCRIPTORS + 16 * index,
                             *part, index + 1)
        struct.pack_into('<H', self.memory, AVAILABLE + 4 + 2 * number,
                         3 * number)
        struct.pack_into('<H', self.memory, AVAILABLE + 2, self.count)
        self.ask('writew', NOTIFY, 0)
        return number

    def completed(self):
        count, = struct.unpack_from('<H', self.memory, USED + 2)
        return [struct.unpack_from('<I', self.memory, USED + 4 + 8 * n)[0] // 3
                for n in range(count)]

    def result(self, number):
        wait_until(lambda: number in self.completed())
        assert self.memory[HEADERS + 32 * number + 16] == 0, 'an I/O error'
        return self.memory[DATA + BLOCK * number:DATA + BLOCK * (number + 1)]
