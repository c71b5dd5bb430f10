# SPDX-License-Identifier: GPL-2.0-or-later
"""Write first inputs for the fuzz targets into the folder given."""

import struct
import sys
from pathlib import Path


def le(value, width):
    return value.to_bytes(width, 'little')


def superblocks():
    def field(kind, data):
        return struct.pack('<HH', kind, len(data)) + data

    def copy(role, incompatible, *fields):
        body = struct.pack('<IIQQQQ16sQBBBBIQQQ', 1, 0, 2, incompatible, 0, 0,
                           b'id', 7, role, 20, 0, 0, 1, 0, 0, 1 << 30)
        body += b''.join(fields)
        return struct.pack('<BH', 0, len(body)) + body

    link = struct.pack('<BBQQQQ', 1, 1, 1 << 24, 3, 4, 4) + b'vm.fast'
    yield copy(0, 0, field(1, b'base.raw'), field(2, b'raw'),
               field(3, b'/ssd'), field(4, b'c' * 32), field(5, b'b' * 32),
               field(6, b'p' * 32), field(7, link), field(99, b'new'),
               field(11, bytes(16)), field(12, le(1, 8) * 2))
    yield copy(1, 0, field(8, link), field(9, le(5, 8) + b'/vm.hyb')) * 3
    yield copy(0, 1 << 9, field(10, b'\x09a feature'))


def logs():
    def record(kind, data):
        return bytes([kind, len(data)]) + data

    def frame(*records):
        return b'\x10' + le(9, 4) + b''.join(records) + b'\0'

    def slots(first, *entries):
        return record(6, le(first, 4) + b''.join(
            le(state, 1) + le(block, 5) + le(0, 4)
            for state, block in entries))

    def layer(extent, count, number, epoch, *runs):
        return record(8, struct.pack('<IIBQ', extent, count, number, epoch) +
                      b''.join(bytes([first, last]) + le(place, 5)
                               for first, last, place in runs))

    journal = (record(2, struct.pack('<IIIQQ', 8 << 24, 16, 0, 2, 1000)),
               layer(0, 1, 0, 2, (0, 255, 10 * 256)),
               layer(0, 1, 1, 3, (1, 4, 11 * 256), (9, 9, 1)),
               layer(0, 1, 2, 4, (3, 7, 11 * 256 + 4), (8, 20, 3)),
               layer(5, 900, 0, 1, (0, 255, 2)), layer(8, 2, 0, 0))
    section = record(2, struct.pack('<III', 1 << 24, 4, 0) + b'ab') + \
        record(2, struct.pack('<III', 1 << 24, 4, 2) + b'cd')
    vouch = record(1, le(600, 5) + le(0, 4))
    fill = record(3, struct.pack('<IIB', 100, 1000, 1))
    full = record(4, struct.pack('<III', 0, 2, 3))
    parts = record(5, struct.pack('<IIBBH', 7, 4, 3, 1, 0x8000) +
                   le(0xf0f, 32) + le(0xf0, 32) + b'\0\3\2' + le(5 * 256, 5) +
                   struct.pack('<QIHH', (7 << 20) - 50, 0, 100, 0xffff))
    section += record(7, b'\1' + le(5, 8))
    damaged = b'\2\0'
    for mode in (0, 2, 4, 6):
        yield bytes([mode, 1, 0]) + frame(fill, section) + frame(full) + \
            frame(parts) + frame(vouch)
        yield bytes([mode, 1, 0]) + frame(full) + frame(*journal)
        yield bytes([mode, 4, 2]) + frame(full) + damaged + \
            frame(parts, record(4, struct.pack('<II', 9, 2))) + frame(fill)
    for mode in (1, 3):
        first = frame(slots(64, (4, 1), (3, 2), (2, 3), (1, 1)), section)
        yield bytes([mode, 1, 0]) + first + frame(slots(65, (0, 0)))
        yield bytes([mode, 3, 1]) + first + damaged + frame(slots(80, (4, 1)))


def sections():
    yield b'\0' + le(10, 5) + le(2000, 5) + le(1 << 30, 5) + le(3, 5)
    yield b'\1' + struct.pack('<BBQQQ', 1, 2, 10, 4096, 0) * 2
    yield b'\2' + struct.pack('<II', 64, 100) + bytes(range(160))
    yield b'\3\1\x10backup'
    yield b'\4' + struct.pack('<IIQIIQ', 1, 1, 5, 76, 1, 1)
    yield b'\5' + struct.pack('<IIII', 10, 1000, 2000, 1 << 31)


def seals():
    yield le(1 << 40, 8) + le(3, 8) + bytes(32) + le(9, 8) + bytes(32)
    yield le(2 << 40, 6) + le(56, 4) + le(7, 6) + le(65536, 4)
    yield le(4096, 8) + b'/base.hyb'


def shelves():
    yield bytes(8)
    yield le(36, 2) + le(300, 8) + le(12288, 2) + le(1 << 63 | 257, 8)


def traces():
    text = ('# a comment\ntime_s,dev,op,offset,length\r\n0,"a",R,4096.0,512\n'
            '1,b,write,562949953421312,2147483648\n2,a,F,,\n')
    yield text.encode()
    yield text.replace(',', ';').replace('5629', '').encode('utf-16')
    # A zstd frame with one stored block
    yield (b'\x28\xb5\x2f\xfd\x20' + le(len(text), 1) +
           le(len(text) << 3 | 1, 3) + text.encode())


for name, inputs in (('super', superblocks()), ('log', logs()),
                     ('sections', sections()), ('seal', seals()),
                     ('shelf', shelves()), ('trace', traces())):
    folder = Path(sys.argv[1], name)
    folder.mkdir(parents=True)
    for number, data in enumerate(inputs):
        (folder / str(number)).write_bytes(data)
