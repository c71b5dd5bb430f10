# SPDX-License-Identifier: GPL-2.0-or-later
"""What each sector of the guest's disk may read as."""

import itertools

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
        # For each past state, its others, and what undoes the changes since.
        self.past = []
        self.forget_the_past()

    def __len__(self):
        return len(self.data)

    def remember(self):
        """From one such state to the next, the order of changes is open."""
        self.past.append(({at: set(values)
                           for at, values in self.others.items()}, []))

    def forget_the_past(self):
        self.past.clear()
        self.remember()

    def past_states(self):
        """From the present backwards."""
        state = self
        yield state
        for others, changes in self.past[::-1]:
            state = Disk(state.data)
            state.others = others
            for offset, data in changes[::-1]:
                state.data[offset:offset + len(data)] = data
            yield state

    def find_in_the_past(self, data, depth=None):
        """Return the states just before and after the disk read as this."""
        states = itertools.islice(self.past_states(), depth)
        found = [pair for pair in itertools.pairwise(states)
                 if len(data) == len(self) and all(
                     pair[1].may_hold(at, sector)
                     for at, sector in pair[0].wrong_sectors(0, data))]
        if not found:
            raise Failure('the disk is in a state that it has never had')
        return [state for pair in found for state in pair]

    def went_back_to(self, data):
        self.others = {at: {ANYTHING} for state in self.find_in_the_past(data)
                       for at, values in state.others.items()
                       if ANYTHING in values}
        self.data[:] = data
        self.unflushed.clear()
        self.forget_the_past()

    def written(self, offset, data):
        end = offset + len(data)
        old = self.data[offset:end]
        self.past[-1][1].append((offset, old))
        replaced = {at: self.others.pop(at) for at in list(self.others)
                    if offset <= at < end}
        self.unflushed.append((offset, old, replaced))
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
        self.remember()
        for offset, data, others in self.unflushed:
            self.perhaps_written(offset, data)
            for at, values in others.items():
                self.others[at] |= values
        self.unflushed.clear()

    def recovered_as(self, data):
        """What has been read after a crash must stay."""
        self.past[-1][1].append((0, bytes(self.data)))
        self.data[:] = data
        self.others = {at: values for at, values in self.others.items()
                       if ANYTHING in values}

    def resized(self, size):
        self.data[size:] = b''
        self.data += bytes(size - len(self.data))
        self.others = {at: values for at, values in self.others.items()
                       if at < size}
        self.forget_the_past()

    def may_hold(self, at, sector):
        others = self.others.get(at, ())
        return (self.data.startswith(sector, at) or sector in others or
                ANYTHING in others)

    def wrong_sectors(self, offset, data):
        step = 32 * SECTOR
        if self.data.startswith(data, offset):
            return
        for start in range(0, len(data), step):
            piece = data[start:start + step]
            if not self.data.startswith(piece, offset + start):
                for at, sector in sectors(offset + start, piece):
                    if not self.may_hold(at, sector):
                        yield at, sector

    def check(self, offset, data):
        for at, sector in self.wrong_sectors(offset, data):
            raise Failure(f'the sector at {at} reads as ' +
                          ('wrong data' if any(sector) else 'zeroes'))
