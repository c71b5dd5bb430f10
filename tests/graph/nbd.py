# SPDX-License-Identifier: GPL-2.0-or-later
"""An NBD client that leaves requests in flight for as long as it likes."""

import socket
import struct
from typing import NamedTuple

from qemu import PATIENCE

READ, WRITE, FLUSH, TRIM, WRITE_ZEROES = 0, 1, 3, 4, 6
NAMES = {READ: 'read', WRITE: 'write', FLUSH: 'flush', TRIM: 'trim',
         WRITE_ZEROES: 'zero'}
FLAG_NO_HOLE = 2


class Request(NamedTuple):
    command: int
    offset: int = 0
    length: int = 0
    data: bytes = b''
    flags: int = 0

    def __str__(self):
        return f'{NAMES[self.command]} {self.offset}+{self.length}'


class Client:
    def __init__(self, path, export):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(path)
        self.input = self.socket.makefile('rb')
        self.take(18)
        self.socket.sendall(struct.pack('>I8sII', 3, b'IHAVEOPT', 1,
                                        len(export)) + export.encode())
        self.size, _ = struct.unpack('>QH', self.take(10))
        self.in_flight = {}
        self.cookie = 0

    def take(self, length):
        data = self.input.read(length)
        if len(data) < length:
            raise ConnectionError('the export was closed')
        return data

    def send(self, *requests):
        parts = []
        for request in requests:
            self.cookie += 1
            self.in_flight[self.cookie] = request
            parts += [struct.pack('>IHHQQI', 0x25609513, request.flags,
                                  request.command, self.cookie, request.offset,
                                  request.length), request.data]
        self.socket.sendall(b''.join(parts))

    def receive(self):
        """Return a request that has ended, its error and what it read."""
        _, error, cookie = struct.unpack('>IIQ', self.take(16))
        request = self.in_flight.pop(cookie)
        has_data = request.command == READ and not error
        return request, error, self.take(request.length) if has_data else b''

    def close(self):
        self.input.close()
        self.socket.close()
