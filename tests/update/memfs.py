# SPDX-License-Identifier: GPL-2.0-or-later
"""A strict file system in memory, and the whole merge run on three of them."""

import copy
import hashlib
import itertools
import stat
from dataclasses import dataclass, field

from hybrid_update.cli import DEFAULT_RULES
from hybrid_update.merge.edits import edits
from hybrid_update.merge.rules import Rules, parse_rules
from hybrid_update.merge.system import Part, System
from hybrid_update.merge.tree import BaseChange, Node, Side, Tree, parent
from hybrid_update.merge.trees import Policy
from hybrid_update.merge.whole import merge_system

DIR, FILE, LINK = stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK
IMMUTABLE = 0x10
RULES = parse_rules(DEFAULT_RULES.read_bytes(), 'default')
clock = itertools.count(1)


@dataclass
class Inode:
    kind: int
    data: bytes = b''
    mode: int = 0o644
    uid: int = 0
    gid: int = 0
    flags: int = 0
    xattrs: dict = field(default_factory=dict)
    mtime: int = field(default_factory=clock.__next__)
    number: int = field(default_factory=clock.__next__)

    def facts(self):
        return {'kind': self.kind, 'data': self.data, 'mode': self.mode,
                'uid': self.uid, 'gid': self.gid, 'flags': self.flags,
                **self.xattrs}


class Fs(dict):
    """Maps paths to inodes."""

    @classmethod
    def of(cls, files):
        fs = cls({'': Inode(DIR, mode=0o755)})
        for path, data in files.items():
            fs.put(path, data)
        return fs

    def clone(self):
        return copy.deepcopy(self)

    def put(self, path, data):
        """Writes in place; None makes a folder."""
        if parent(path) not in self:
            self.put(parent(path), None)
        node = self.setdefault(path, Inode(DIR if data is None else FILE))
        node.data = data.encode() if isinstance(data, str) else data or b''
        node.mtime = next(clock)
        return node

    def under(self, path):
        return [p for p in self if p == path or p.startswith(path + '/')]

    def delete(self, path):
        for each in self.under(path):
            del self[each]

    def move(self, path, target):
        for each in self.under(path):
            self[target + each[len(path):]] = self.pop(each)

    def names(self, node):
        return sorted(path for path in self if self[path] is node)

    def facts(self):
        return {path: node.facts() for path, node in self.items()}

    def link_sets(self):
        return {tuple(self.names(node)) for node in self.values()}

    def tree(self):
        def content(node):
            if node.kind != FILE:
                return node.data.decode()
            return ('b' if b'\0' in node.data else 't') + hashlib.sha1(
                node.data).hexdigest()

        return Tree({path: Node(
            node.kind, content(node), node.mode, node.uid, node.gid,
            tuple(sorted((k, v.hex()) for k, v in node.xattrs.items())),
            node.flags, mtime=node.mtime, size=len(node.data),
            inode=node.number, links=len(self.names(node)),
            identity=str(node.number)) for path, node in self.items()})


class Editor:
    """Obeys the agent's commands, and is as fussy as a kernel."""

    def __init__(self, fs, sources):
        self.fs, self.sources, self.written = fs, sources, 0

    def touch(self, path):
        assert not self.fs[path].flags & IMMUTABLE, path
        self.fs[path].mtime = next(clock)

    def add(self, path, node):
        assert path not in self.fs and self.fs[parent(path)].kind == DIR, path
        assert not node.flags & IMMUTABLE, path
        self.touch(parent(path))
        self.fs[path] = node

    def unlock(self, path):
        self.fs[path].flags &= ~IMMUTABLE

    def remove(self, path):
        assert self.fs.under(path) == [path], path
        assert not self.fs.pop(path).flags & IMMUTABLE, path
        self.touch(parent(path))

    def make(self, path, kind, _, flags):
        self.add(path, Inode(kind, flags=flags & ~IMMUTABLE))

    def symlink(self, path, target):
        self.add(path, Inode(LINK, target.encode()))

    def link(self, path, target):
        assert self.fs[path].kind != DIR, path
        self.add(target, self.fs[path])

    def rename(self, path, target):
        self.link(path, target)
        self.remove(path)

    def write(self, path, data):
        assert self.fs[path].kind == FILE, path
        self.touch(path)
        self.fs[path].data = data
        self.written += len(data)

    def copy(self, source, path):
        self.write(path, self.sources[source[0]][source[1:]].data)

    def attrs(self, path, uid, gid, mode, _s, _ns, s, ns, flags, _, *xattrs):
        self.touch(path)
        node = self.fs[path]
        node.uid, node.gid, node.mode, node.flags = uid, gid, mode, flags
        node.mtime = s * 10**9 + ns
        node.xattrs = dict(zip(xattrs[::2], xattrs[1::2]))


class Outcome:
    """`fs` is the merged file system, or None if there are conflicts."""

    def __init__(self, old, guest, base, prefer=None, rules=b'', related=True,
                 fold_case=False, uuids=None):
        sides = {Side.OLD: old, Side.GUEST: guest, Side.BASE: base}

        def read(sources):
            return [sides[side][path].data for side, path in sources]

        change = BaseChange(old.tree(), base.tree(), related)
        changes = change.old.changes_to(guest.tree())
        policy = Policy(
            Rules(RULES + parse_rules(rules, 'test'), fold_case=fold_case),
            prefer and Side(prefer), '/kept')
        system = System([Part(change, changes, read, policy, None)])
        self.plan, = merge_system(system, uuids or {}, None)
        self.steps = system.steps
        self.notes = [f'{s.path}: {s.detail}' for s in self.steps
                      if s.action == 'note']
        self.conflicts = {s.path for s in self.steps if s.action == 'conflict'}
        self.fs = None
        if self.conflicts:
            return

        self.fs = base.clone()
        editor = Editor(self.fs, {'g': guest, 'b': base})
        for (name, *args), _ in edits(self.plan, change.new, '',
                                      {Side.GUEST: 'g', Side.BASE: 'b'}):
            getattr(editor, name)(*args)
        self.written = editor.written

    def text(self, path):
        return self.fs[path].data.decode()


def fork(files, guest=None, base=None):
    """A value of False deletes."""
    old = Fs.of(files)
    sides = old.clone(), old.clone()
    for fs, changes in zip(sides, (guest, base)):
        for path, data in (changes or {}).items():
            if data is False:
                fs.delete(path)
            else:
                fs.put(path, data)
    return old, *sides


def one_file(path, old, guest, base, **options):
    return Outcome(*fork({path: old}, {path: guest}, {path: base}), **options)
