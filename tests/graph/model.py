# SPDX-License-Identifier: GPL-2.0-or-later
"""What each sector of the guest's disk may read as."""

from qemu import Failure

SECTOR = 512

# Among a sector's other values: it was trimmed, and may hold anything.
ANYTHING = None


def sectors(offset, data):
    for start in range(0, len(data), SECTOR):
        yield offset + start, bytes(data[start:start + SECTOR])


class Disk:
    def __init__(self, data):
        self.data = bytearray(data)
        # By a sector's offset, what else it may hold.
        self.others = {}
        # Offset, data and others from before each write that no flush covers.
        self.unflushed = []

    def __len__(self):
        return len(self.data)

    def written(self, offset, data):
        end = offset + len(data)
        replaced = {at: self.others.pop(at) for at in list(self.others)
                    if offset <= at < end}
        self.unflushed.append((offset, self.data[offset:end], replaced))
        self.data[offset:end] = data

    def perhaps_written(self, offset, data):
        for at, sector in sectors(offset, data):
            self.others.setdefault(at, set()).add(sector)

    def trimmed(self, offset, length):
        for at in range(offset, offset + length, SECTOR):
            self.others.setdefault(at, set()).add(ANYTHING)

    def flushed(self, writes=None):
        """The first so many unflushed writes, or all, are safe."""
        del self.unflushed[:writes]

    def crashed(self):
        for offset, data, others in self.unflushed:
            self.perhaps_written(offset, data)
            for at, values in others.items():
                self.others[at] |= values
        self.unflushed.clear()

    def recovered_as(self, data):
        """What has been read after a crash must stay."""
        self.data[:] = data
        self.others = {at: values for at, values in self.others.items()
                       if ANYTHING in values}

    def resized(self, size):
        self.data[size:] = b''
        self.data += bytes(size - len(self.data))
        self.others = {at: values for at, values in self.others.items()
                       if at < size}

    def check(self, offset, data):
        step = 32 * SECTOR
        if self.data.startswith(data, offset):
            return
        for start in range(0, len(data), step):
            piece = data[start:start + step]
            if not self.data.startswith(piece, offset + start):
                for at, sector in sectors(offset + start, piece):
                    self.check_sector(at, sector)

    def check_sector(self, at, sector):
        others = self.others.get(at, ())
        if not (self.data.startswith(sector, at) or sector in others or
                ANYTHING in others):
            raise Failure(f'the sector at {at} reads as ' +
                          ('wrong data' if any(sector) else 'zeroes'))
