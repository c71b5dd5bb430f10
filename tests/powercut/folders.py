# SPDX-License-Identifier: GPL-2.0-or-later
"""Power cuts under a program that works with names and whole files.

strace records what it does below a folder.  A sync of a file covers its data
and length, and a sync of a folder the names in it; of all other changes any
may survive.  A rename is whole or not there, and a write tears at sectors.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

SECTOR = 512
FOLDER = 'folder'       # what a name leads to, if not to the number of a file
CALLS = ('openat,lseek,write,pwrite64,pwritev,pwritev2,ftruncate,fallocate,'
         'fsync,fdatasync,mkdir,mkdirat,rmdir,link,linkat,rename,renameat,'
         'renameat2,unlink,unlinkat')
TEXT = r'((?:\\x..)*)'


class Event(NamedTuple):
    kind: str           # write, truncate, names or sync
    target: object      # the number of a file, or the path of a folder
    offset: int = 0
    data: object = b''  # of names: what each path leads to now, or None


def decode(text):
    return bytes.fromhex(text.replace('\\x', ''))


def read_tree(root):
    return {path: FOLDER if path.is_dir() else path.read_bytes()
            for path in root.rglob('*')}


def write_tree(root, tree):
    for path in root.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path, content in sorted(tree.items()):
        if path.parent.is_dir():
            path.mkdir() if content == FOLDER else path.write_bytes(content)


class Recording:
    def __init__(self, root, command):
        self.root = root
        before = read_tree(root)
        self.contents = list(before.values())
        self.first_names = {path: FOLDER if before[path] == FOLDER else number
                            for number, path in enumerate(before)}
        self.names = dict(self.first_names)
        self.positions = {}
        self.events = []

        log = root.with_name('calls')
        subprocess.run(['strace', '-fqzy', '-xx', '-s', str(1 << 26),
                        '-o', log, '-e', f'trace={CALLS}', *command],
                       cwd=root, check=True, stdout=subprocess.DEVNULL)
        for call in re.finditer(r'^\d+ +(\w+)\((.*)\) += (\d+)(.*)',
                                log.read_text(), re.MULTILINE):
            self.follow(*call.groups())
        if self.tree(self.events) != read_tree(root):
            raise AssertionError('the recording has missed a change')

    def path(self, *parts):
        return Path(os.path.normpath(self.root.joinpath(
            *(os.fsdecode(decode(part)) for part in parts))))

    def name(self, changes):
        path = next(iter(changes))
        if self.root in path.parents:
            self.names |= changes
            self.events.append(Event('names', path.parent, data=changes))

    def follow(self, call, arguments, result, rest):
        if call == 'openat':
            self.follow_open(self.path(re.search(f'<{TEXT}>', rest)[1]),
                             arguments, int(result))
        elif re.match('mkdir|rmdir|link|rename|unlink', call):
            self.follow_names(call, *(
                self.path(*parts) for parts in
                re.findall(f'(?:<{TEXT}>, )?"{TEXT}"', arguments)))
        elif file := re.match(rf'(\d+)<{TEXT}>(?!\(deleted)', arguments):
            self.follow_file(call, int(file[1]), self.path(file[2]),
                             arguments[file.end():], int(result))

    def follow_open(self, path, flags, fd):
        self.positions[fd] = 0
        if self.names.get(path) is None and 'O_CREAT' in flags:
            self.contents.append(b'')
            self.name({path: len(self.contents) - 1})
        elif path in self.names and 'O_TRUNC' in flags:
            self.events.append(Event('truncate', self.names[path]))

    def follow_names(self, call, path, new=None):
        if call.startswith('link'):
            self.name({new: self.names.get(path)})
        elif call.startswith('rename'):
            self.name({new: self.names.get(path), path: None})
        else:
            self.name({path: FOLDER if call.startswith('mkdir') else None})

    def follow_file(self, call, fd, path, arguments, result):
        file = FOLDER if path == self.root else self.names.get(path)
        if file is None:
            return
        numbers = [int(n) for n in re.findall(r', (\d+)\b', arguments)]
        data = b''.join(map(decode, re.findall(f'"{TEXT}"', arguments)))
        if call.endswith('sync'):
            self.events.append(Event('sync', path if file == FOLDER else file))
        elif call == 'lseek':
            self.positions[fd] = result
        elif call == 'write':
            self.events.append(Event('write', file, self.positions[fd], data))
            self.positions[fd] += result
        elif call.startswith('pwrite'):
            self.events.append(Event('write', file, numbers[1], data))
        elif call == 'ftruncate':
            self.events.append(Event('truncate', file, numbers[0]))
        elif re.search('PUNCH_HOLE|ZERO_RANGE', arguments):
            self.events.append(Event('punch' if 'KEEP_SIZE' in arguments else
                                     'write', file, numbers[0],
                                     bytes(numbers[1])))
        elif 'KEEP_SIZE' not in arguments:
            self.events.append(Event('write', file, sum(numbers[-2:])))

    def tree(self, events):
        names = dict(self.first_names)
        files = [bytearray(b'' if content == FOLDER else content)
                 for content in self.contents]
        for kind, target, offset, data in events:
            if kind == 'names':
                names |= data
            elif kind == 'punch':
                data = data[:max(0, len(files[target]) - offset)]
                files[target][offset:offset + len(data)] = data
            elif kind != 'sync':
                file = files[target]
                file.extend(bytes(max(0, offset - len(file))))
                end = None if kind == 'truncate' else offset + len(data)
                file[offset:end] = data
        return {path: FOLDER if file == FOLDER else bytes(files[file])
                for path, file in names.items() if file is not None}

    def cut(self, point, dice):
        """What a cut just before the event at `point` may leave."""
        events = self.events[:point]
        synced = {event.target: index for index, event in enumerate(events)
                  if event.kind == 'sync'}
        odds = {event.target: dice.choice([0, 0.5, 0.9, 1])
                for event in events}
        left = []
        for index, event in enumerate(events):
            if (index <= synced.get(event.target, -1) or
                    dice.random() < odds[event.target]):
                left.append(event)
            elif event.kind == 'write' and odds[event.target]:
                left += torn(event, dice)
        return self.tree(left)

    def cuts(self, count, dice):
        """Yields points and trees: most where the most is at stake."""
        end = len(self.events)
        critical = [index + after for index, event in enumerate(self.events)
                    if event.kind in ('sync', 'names') for after in (0, 1)]
        for number in range(count):
            point = (end if number % 8 == 0 else
                     dice.randrange(end) if number % 8 == 1 else
                     dice.choice(critical))
            yield point, self.cut(point, dice)


def torn(write, dice):
    """Some sectors of it, and maybe the length that it gives the file."""
    end = write.offset + len(write.data)
    edges = [write.offset, end,
             *range(write.offset // SECTOR * SECTOR + SECTOR, end, SECTOR)]
    first, last = sorted(dice.choices(edges, k=2))
    data = write.data[first - write.offset:last - write.offset]
    parts = [write._replace(offset=first, data=data)]
    return parts + dice.choice([[], [write._replace(offset=end, data=b'')]])
