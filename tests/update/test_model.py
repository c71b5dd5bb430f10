# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges of random trees, against models that share no code with the merge."""

import os
import random
import unittest

from memfs import DIR, FILE, IMMUTABLE, LINK, Fs, Inode, Outcome

FIRST = int(os.environ.get('SEED', 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get('ROUNDS', 400)))
NAMES = ['a', 'b', 'c', 'a b', 'a.b', '\n', '\udcff', '-']
LINES = 6


def new_inode(rng):
    kind = rng.choice([DIR, DIR, FILE, FILE, FILE, LINK])
    tag = f'{rng.random():.9f}'
    data = {DIR: '', LINK: tag, FILE: rng.choice(
        ['\0' + tag, ''.join(f'{tag} {i}\n' for i in range(LINES))])}[kind]
    return Inode(kind, data.encode())


def free_path(rng, fs, names=NAMES):
    folder = rng.choice([p for p in fs if fs[p].kind == DIR])
    path = f'{folder}/{rng.choice(names)}'
    return None if path in fs else path


def random_tree(rng, links):
    fs = Fs.of({})
    for _ in range(25):
        if path := free_path(rng, fs):
            node = rng.choice(list(fs.values()))
            twin = links and node.kind != DIR and rng.random() < .3
            fs[path] = node if twin else new_inode(rng)
    return fs


def edit(rng, node, what):
    """`what` is a line number, or the name of an attribute."""
    value = rng.randrange(1, 3)
    if what == 'user.x':
        node.xattrs[what] = bytes([value])
    elif what == 'flags':
        node.flags ^= IMMUTABLE if node.kind != LINK else 0
    elif isinstance(what, str):
        setattr(node, what, value)
    elif node.kind == FILE:
        lines = node.data.splitlines(True)
        if len(lines) == LINES:
            lines[what] = f'edit {value} of {what}\n'.encode()
        node.data = b''.join(lines) if len(lines) == LINES else (
            b'\0%d' % value)
        node.mtime += value


ASPECTS = [*range(LINES), 'mode', 'uid', 'gid', 'user.x', 'flags']


def mutate(rng, old, moves):
    fs = old.clone()
    for _ in range(rng.randrange(10)):
        path, target = rng.choice(list(fs)), free_path(rng, fs)
        action = rng.choice(['edit'] * 4 + ['add', 'add', 'delete', 'replace']
                            + ['move', 'move', 'move', 'link'] * moves)
        if action == 'edit':
            edit(rng, fs[path], rng.choice(ASPECTS))
        elif action in ('delete', 'replace') and path:
            fs.delete(path)
            if action == 'replace':
                fs[path] = new_inode(rng)
        elif action == 'add' and target:
            fs[target] = new_inode(rng)
        elif action == 'move' and target and not target.startswith(path + '/'):
            fs.move(path, target)
        elif action == 'link' and target and fs[path].kind != DIR:
            fs[target] = fs[path]
    return fs


class Clash(Exception):
    pass


def three_way(old, guest, base):
    if guest == old or guest == base:
        return base
    if base == old:
        return guest
    raise Clash


def model_data(old, guest, base):
    texts = [(data or b'').splitlines(True) for data in (old, guest, base)]
    if all(len(lines) == LINES for lines in texts):
        return b''.join(map(three_way, *texts))
    return three_way(old, guest, base)


def model_file(old, guest, base):
    if not (guest and base and guest['kind'] == base['kind']):
        return three_way(old, guest, base)
    if not old or old['kind'] != guest['kind']:
        old = {'flags': 0}
    return {key: (model_data if key == 'data' else three_way)(
        old.get(key), guest.get(key), base.get(key)) for key in guest | base}


def model(old, guest, base):
    """Path by path; returns the result and the paths in conflict."""
    result, conflicts = {}, set()
    for path in old | guest | base:
        try:
            result[path] = model_file(old.get(path), guest.get(path),
                                      base.get(path))
        except Clash:
            conflicts.add(path)
    result = {path: facts for path, facts in result.items() if facts}
    orphans = {path for path in result
               if result.get(path.rpartition('/')[0], {}).get('kind') != DIR}
    return result, conflicts, orphans


class Model(unittest.TestCase):
    def cases(self, links):
        for seed in SEEDS:
            rng = random.Random(seed)
            yield self.subTest(seed=seed), rng, random_tree(rng, links)

    def test_paths_merge_as_the_plain_model_says(self):
        clean = 0
        for case, rng, old in self.cases(links=False):
            with case:
                guest, base = mutate(rng, old, False), mutate(rng, old, False)
                want, conflicts, orphans = model(
                    old.facts(), guest.facts(), base.facts())
                got = Outcome(old, guest, base)
                self.assertLessEqual(conflicts, got.conflicts)
                self.assertEqual(bool(conflicts | orphans),
                                 bool(got.conflicts))
                for path in got.conflicts - conflicts:
                    self.assertTrue(any(f'{path}/'.startswith(f'{each}/')
                                        for each in conflicts | orphans))
                if got.fs:
                    clean += 1
                    self.assertEqual(got.fs.facts(), want)
        self.assertTrue(len(SEEDS) / 4 < clean < len(SEEDS))

    def test_one_side_alone_comes_through_exactly(self):
        for case, rng, old in self.cases(links=True):
            with case:
                changed = mutate(rng, old, True)
                for sides in ((changed, old), (old, changed),
                              (changed, changed)):
                    got = Outcome(old, *sides).fs
                    self.assertEqual(got.facts(), changed.facts())
                    self.assertEqual(got.link_sets(), changed.link_sets())
                    self.assertEqual({p: got[p].mtime for p in got},
                                     {p: changed[p].mtime for p in changed})

    def test_edits_follow_the_other_sides_renames_and_links(self):
        """The model makes both sides' changes to one tree, by inode."""
        for case, rng, old in self.cases(links=True):
            with case:
                mover, editor, want = old.clone(), old.clone(), old.clone()
                for i in range(5):
                    path = rng.choice(list(editor))
                    seed, what = rng.random(), rng.choice(ASPECTS)
                    for fs in (editor, want):
                        edit(random.Random(seed), fs[path], what)
                        if fs[path].kind == DIR:
                            fs.put(f'{path}/new{i}', f'new {i}')
                for i in range(4):
                    path = rng.choice(list(mover))
                    target = free_path(rng, mover, [f'moved{i}'])
                    link = mover[path].kind != DIR and rng.random() < .3
                    for fs in (mover, want):
                        if link:
                            fs[target] = fs[path]
                        elif not target.startswith(path + '/'):
                            fs.move(path, target)
                for sides in ((mover, editor), (editor, mover)):
                    got = Outcome(old, *sides)
                    self.assertEqual(got.conflicts, set())
                    self.assertEqual(got.fs.facts(), want.facts())
                    self.assertEqual(got.fs.link_sets(), want.link_sets())

    def test_a_preference_settles_all_and_loses_nothing(self):
        def lines(fs):
            return {line for node in fs.values()
                    for line in node.data.splitlines()}

        for case, rng, old in self.cases(links=True):
            with case:
                guest, base = mutate(rng, old, True), mutate(rng, old, True)
                new = (lines(guest) | lines(base)) - lines(old)
                untouched = lines(old) & lines(guest) & lines(base)
                plain = Outcome(old, guest, base)
                for prefer in ('guest', 'base'):
                    got = Outcome(old, guest, base, prefer)
                    self.assertEqual(got.conflicts, set())
                    self.assertLessEqual(new, lines(got.fs))
                    if all(len(each) == 1 for each in old.link_sets()):
                        self.assertLessEqual(untouched, lines(got.fs))
                    for step in got.steps:
                        self.assertIn(step.kept, got.fs)
                    if plain.fs:
                        self.assertEqual(got.fs.facts(), plain.fs.facts())
