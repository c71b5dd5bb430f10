# SPDX-License-Identifier: GPL-2.0-or-later
"""What the merge makes of particular changes."""

import struct
import subprocess
import unittest
from itertools import product

from hybrid_update.errors import Refused, UpdateError
from hybrid_update.merge.versions import compare_debian
from hybrid_update.merge.rules import Rules, parse_rules
from hybrid_update.merge.tree import ENCRYPTED
from memfs import Fs, Outcome, fork, one_file

STATUS = '/var/lib/dpkg/status'


def package(name, version='1', extra=''):
    return (f'Package: {name}\nStatus: install ok installed\n'
            f'Architecture: amd64\nVersion: {version}\n{extra}'
            'Description: x\n more\n .\n text\n\n')


class Text(unittest.TestCase):
    def test_edits_merge(self):
        for old, guest, base, want in [
            ('a\nb\nc\n', 'A\nb\nc\n', 'a\nb\nC\n', 'A\nb\nC\n'),
            ('a\nb\n', 'A\nb\n', 'a\nB\n', 'A\nB\n'),
            ('a\nb\n', 'a\nb\nc\n', 'a\nB\n', 'a\nB\nc\n'),
            ('a\nb\nc\n', 'A\nB\nc\n', 'a\nB\nC\n', 'A\nB\nC\n'),
            ('a\r\nb\r\nc', 'b\r\nc', 'a\r\nb\r\nC', 'b\r\nC'),
        ]:
            with self.subTest(guest=guest, base=base):
                self.assertEqual(one_file('/f', old, guest, base).text('/f'),
                                 want)

    def test_doubtful_edits_conflict(self):
        for texts in [('a\n', 'b\n', 'c\n'), ('a\n', 'a\nb\n', 'a\nc\n'),
                      ('a\nb\nc\n', 'a\nc\n', 'a\nB\nc\n'),
                      ('a\nb\n', 'A\nB\n', 'a\nx\nb\n'),
                      ('a\n', 'b', 'a\nc\n'),
                      ('a\n\0\nb\n', 'A\n\0\nb\n', 'a\n\0\nB\n')]:
            with self.subTest(texts=texts):
                self.assertEqual(one_file('/f', *texts).conflicts, {'/f'})

    def test_preference_takes_only_the_clashing_lines(self):
        got = one_file('/f', 'a\n-\nb\n', 'g\n-\nb\n', 'n\n-\nB\n',
                       prefer='guest')
        self.assertEqual(got.text('/f'), 'g\n-\nB\n')
        self.assertEqual(got.text('/kept/f'), 'n\n-\nB\n')
        self.assertEqual(got.fs['/kept'].mode, 0o700)


class Files(unittest.TestCase):
    def test_renames_and_new_modes_write_no_data(self):
        old, guest, base = fork({'/d/big': 'x' * 1000, '/f': 'y' * 1000})
        guest.move('/d', '/e')
        guest['/f'].mode = 0o600
        got = Outcome(old, guest, base)
        self.assertEqual(got.fs.facts(), guest.facts())
        self.assertEqual(got.written, 0)

    def test_rename_against_deletion_or_another_rename(self):
        old, guest, base = fork({'/f': 'x'})
        guest.move('/f', '/g')
        base.move('/f', '/b')
        self.assertEqual(Outcome(old, guest, base).conflicts, {'/g', '/b'})
        base.delete('/b')
        self.assertEqual(Outcome(old, guest, base).conflicts, {'/g'})

    def test_equal_contents_are_no_rename(self):
        got = Outcome(*fork({'/a': 'gpl'}, {'/a': False, '/b': 'gpl'},
                            {'/a': 'new'}))
        self.assertEqual(got.conflicts, {'/a'})

    def test_a_rebuilt_base_differs_only_where_contents_do(self):
        files = {'/gone': 'a', '/edited': 'b', '/same': 'c'}
        old, guest, _ = fork(files, {'/gone': False, '/edited': 'B'})
        got = Outcome(old, guest, Fs.of(files), related=False)
        self.assertEqual(got.fs.facts(), guest.facts())

    def test_a_hive_and_its_logs_come_from_one_side(self):
        hive = '/Windows/System32/config/SYSTEM'
        sides = fork({hive: 'old', f'{hive}.LOG1': 'old'},
                     {f'{hive}.LOG1': 'guest'}, {hive: 'base'})
        self.assertEqual(Outcome(*sides).conflicts, {hive, f'{hive}.LOG1'})
        got = Outcome(*sides, prefer='guest')
        self.assertEqual([got.text(hive), got.text(f'{hive}.LOG1')],
                         ['old', 'guest'])

    def test_a_database_that_was_only_opened_has_not_changed(self):
        got = Outcome(*fork({'/a.db': '\0old', '/a.db-shm': '\0old'},
                            {'/a.db-shm': '\0guest', '/a.db-wal': ''},
                            {'/a.db': '\0base', '/a.db-shm': '\0base'}))
        self.assertEqual({path: got.text(path) for path in got.fs if path},
                         {'/a.db': '\0base', '/a.db-shm': '\0base'})

    def test_names_that_differ_in_case(self):
        sides = fork({}, {'/App/g': 'g'}, {'/APP/b': 'b'})
        self.assertEqual(Outcome(*sides).conflicts, set())
        got = Outcome(*sides, prefer='guest', fold_case=True)
        self.assertNotIn('/APP', got.fs)
        self.assertEqual(got.text('/kept/APP/b'), 'b')

    def test_encrypted_files_are_refused(self):
        old, guest, base = fork({}, {'/secret': 'x'})
        guest['/secret'].flags = ENCRYPTED
        with self.assertRaisesRegex(Refused, '/secret is encrypted'):
            Outcome(old, guest, base)

    def test_boot_files_get_the_new_uuids(self):
        got = one_file('/etc/fstab', 'UUID=1 /\n', 'UUID=1 / ro\n',
                       'UUID=2 /\n', uuids={'1': '2'})
        self.assertEqual(got.text('/etc/fstab'), 'UUID=2 / ro\n')


class Packages(unittest.TestCase):
    def test_status_merges_by_package(self):
        c, d = package('c'), package('d')
        got = one_file(STATUS, c + d, package('a') + c,
                       package('b') + package('c', '2') + d)
        self.assertEqual(sorted(got.text(STATUS).split('\n\n')), sorted(
            (package('a') + package('b') + package('c', '2')).split('\n\n')))

    def test_packages_that_cannot_go_together_are_named(self):
        lib = package('lib')
        for guest, base, why in [
            (package('a', extra='Depends: x | lib (= 1)\n') + lib,
             package('lib', '2'), 'a lacks x | lib (= 1)'),
            (package('a', extra='Conflicts: mta\n') + lib,
             package('b', extra='Provides: mta\n') + lib,
             'a cannot go with b'),
        ]:
            with self.subTest(why=why):
                got = one_file(STATUS, lib, guest, base)
                self.assertEqual(got.conflicts, set())
                self.assertIn(why, got.notes[0])

    def test_a_status_that_is_damaged_or_half_written_is_a_conflict(self):
        old, new = package('lib'), package('lib', '2')
        step, = one_file(STATUS, old, 'garbage\n', new).steps
        self.assertEqual(step.action, 'conflict')
        self.assertIn('cannot be merged', step.detail)
        got = Outcome(*fork({STATUS: old}, {
            STATUS: old + package('a'), '/var/lib/dpkg/updates/0001': 'x'},
            {STATUS: new}))
        self.assertEqual(got.conflicts, {'/var/lib/dpkg/updates'})

    def test_versions_compare_as_dpkg_says(self):
        versions = ['1', '1.0', '1.0~rc1', '1.0a', '1.0+b1', '1:0.5', '1.00-0',
                    '1.0-1', '1.10', '1.9-2-3~', '1.9-2-3']
        for a, b in product(versions, repeat=2):
            sign = ['eq', 'gt', 'lt'][compare_debian(a, b)]
            subprocess.run(['dpkg', '--compare-versions', a, sign, b],
                           check=True)

    def test_other_databases(self):
        head = 'auto\n/bin/ed\n'
        for path, old, guest, base, want in [
            ('/var/lib/dpkg/diversions', '', '/a\n/a.x\np\n', '/b\n/b.x\np\n',
             '/b\n/b.x\np\n/a\n/a.x\np\n'),
            ('/var/lib/dpkg/triggers/File', 'x\n', 'x\ng\n', 'b\n', 'b\ng\n'),
            ('/var/lib/dpkg/statoverride', '', 'r r 1 /a\n', 'r r 2 /b\n',
             'r r 2 /b\nr r 1 /a\n'),
            ('/var/cache/debconf/config.dat', 'Name: q\nOwners: o\n\n',
             'Name: q\nValue: g\nOwners: g, o\n\n', 'Name: q\nOwners: b, o\n',
             'Name: q\nValue: g\nOwners: b, g, o\n\n'),
            ('/var/lib/dpkg/alternatives/ed', head + '\n/o\n1\n\n',
             head + 'man\n/man\n\n/g\n2\n/g.1\n/o\n1\n\n\n',
             head + '\n/b\n3\n/o\n1\n\n',
             head + 'man\n/man\n\n/b\n3\n\n/g\n2\n/g.1\n/o\n1\n\n\n'),
        ]:
            with self.subTest(path=path):
                self.assertEqual(one_file(path, old, guest, base).text(path),
                                 want)


class Accounts(unittest.TestCase):
    def test_records_merge_by_field(self):
        got = one_file('/etc/group', 'adm:x:4:a\n', 'adm:x:4:a,g\ng:x:1000:\n',
                       'adm:x:4:b\nb:x:101:\n')
        self.assertEqual(got.text('/etc/group'),
                         'adm:x:4:b,g\nb:x:101:\ng:x:1000:\n')
        got = one_file('/etc/shadow', 'r:*:9:0\n', 'r:pw:11:0\n', 'r:*:10:7\n')
        self.assertEqual(got.text('/etc/shadow'), 'r:pw:11:7\n')

    def test_overlapping_subordinate_ids_conflict(self):
        self.assertTrue(
            one_file('/etc/subuid', '', 'a:100:50\n', 'b:149:50\n').conflicts)
        self.assertFalse(
            one_file('/etc/subuid', '', 'a:100:50\n', 'b:150:50\n').conflicts)

    def test_one_id_for_two_accounts(self):
        def acl(uid):
            return struct.pack('<IHHI', 2, 2, 4, uid)

        def side(name):
            return {'/etc/passwd': f'root:x:0:0\n{name}:x:1000:1000\n',
                    '/etc/group': f'root:x:0:\n{name}:x:1000:\n',
                    f'/{name}': name}

        sides = fork({'/etc/passwd': 'root:x:0:0\n',
                      '/etc/group': 'root:x:0:\n'},
                     side('guest'), side('base'))
        for fs, name in zip(sides[1:], ('/guest', '/base')):
            fs[name].uid = fs[name].gid = 1000
            fs[name].xattrs['system.posix_acl_access'] = acl(1000)
        self.assertEqual(Outcome(*sides).conflicts,
                         {'/etc/passwd', '/etc/group'})
        for winner, loser in (('guest', 'base'), ('base', 'guest')):
            got = Outcome(*sides, prefer=winner)
            for name, id_ in ((winner, 1000), (loser, 1001)):
                self.assertIn(f'{name}:x:{id_}:{id_}', got.text('/etc/passwd'))
                self.assertIn(f'{name}:x:{id_}:', got.text('/etc/group'))
                node = got.fs[f'/{name}']
                self.assertEqual((node.uid, node.gid, *node.xattrs.values()),
                                 (id_, id_, acl(id_)))

    def test_one_account_with_two_ids(self):
        sides = fork({'/etc/passwd': ''}, {'/etc/passwd': 'd:x:101:9\n',
                                           '/data': ''},
                     {'/etc/passwd': 'd:x:102:9\n'})
        sides[1]['/data'].uid = 101
        for prefer, id_ in ((None, 101), ('base', 102)):
            got = Outcome(*sides, prefer=prefer)
            self.assertEqual(got.text('/etc/passwd'), f'd:x:{id_}:9\n')
            self.assertEqual(got.fs['/data'].uid, id_)

    def test_system_accounts_are_renumbered_in_every_later_update_too(self):
        def add(fs, name, id_):
            fs['/etc/passwd'].data += f'{name}:x:{id_}:9\n'.encode()
            fs.put(f'/{name}', None).uid = id_

        old, guest, second = fork({'/etc/passwd': 'root:x:0:0\n'})
        add(guest, 'mine', 100)
        add(second, 'theirs', 100)
        third = second.clone()
        third.put('/theirs/later', '').uid = 100
        add(third, 'newest', 101)
        got = Outcome(second, Outcome(old, guest, second).fs, third)
        ids = {line.split(':')[0]: int(line.split(':')[2])
               for line in got.text('/etc/passwd').split()}
        self.assertEqual(ids, {'root': 0, 'mine': 100, 'theirs': 101,
                               'newest': 102})
        for path in ('/mine', '/theirs', '/theirs/later', '/newest'):
            self.assertEqual(got.fs[path].uid, ids[path.split('/')[1]], path)

    def test_so_are_files_that_come_whole_from_a_later_base(self):
        path = '/var/cache/b'
        sides = fork({'/etc/passwd': 'b:x:100:9\n', path: '\0old'},
                     {'/etc/passwd': 'g:x:100:9\nb:x:101:9\n', path: '\0g'},
                     {path: '\0base'})
        for fs, id_ in zip(sides, (100, 101, 100)):
            fs[path].uid = id_
        node = Outcome(*sides).fs[path]
        self.assertEqual((node.data, node.uid), (b'\0base', 101))

    def test_an_id_that_both_freed_and_gave_out_again_is_separated(self):
        got = one_file('/etc/passwd', *map('{}:x:100:9\n'.format, 'ogb'))
        self.assertEqual(sorted(got.text('/etc/passwd').split()),
                         ['b:x:101:9', 'g:x:100:9'])


class PackagesLists(unittest.TestCase):
    def test_a_hold_outlasts_a_change_to_multi_arch(self):
        path = '/var/lib/dpkg/status'
        record = 'Package: l\nStatus: {} ok installed\nVersion: {}\n\n'.format
        got = one_file(path, record('install', 1), record('hold', 1),
                       record('install', '2\nMulti-Arch: same'))
        self.assertEqual(got.text(path), record('hold', 1))

    def test_two_upgrades_of_the_certificates_agree(self):
        path, newest = '/etc/ca-certificates.conf', '!m/a\nm/b\nm/c\n'
        got = one_file(path, 'm/a\n', 'm/a\nm/b\n', newest)
        self.assertEqual(got.text(path), newest)

    def test_name_services_merge_by_word(self):
        path, line = '/etc/nsswitch.conf', 'hosts:  files {}dns{}\n'.format
        mdns = 'mdns [NOTFOUND=return] '
        got = one_file(path, line('', ''), line(mdns, ''), line('', ' mine'))
        self.assertEqual(got.text(path), line(mdns, ' mine'))
        got = one_file(path, line('', ''), line(mdns, ''), line('mdns ', ''))
        self.assertEqual(got.conflicts, {path})

    def test_both_sides_add_databases_to_the_name_services(self):
        path = '/etc/nsswitch.conf'
        got = one_file(path, 'group: files\n',
                       'group: files sss\nautomount: sss\nsudoers: sss\n',
                       'group: files systemd\nsudoers: files\n')
        self.assertEqual(got.text(path), 'group: files systemd sss\n'
                         'sudoers: files sss\nautomount: sss\n')


class RuleFiles(unittest.TestCase):
    def test_defaults(self):
        for path, want in (('/var/log/syslog', 'g'), ('/etc/machine-id', 'g'),
                           ('/var/cache/x', 'b'),
                           ('/var/cache/apt/pkgcache.bin', None)):
            got = one_file(path, 'o', 'g', 'b')
            self.assertEqual(got.text(path) if path in got.fs else None, want)
            self.assertEqual([step.action for step in got.steps], ['rule'])

    def test_later_rules_win_and_only_where_both_changed(self):
        rules = b'base /var/log/**\nconflict /f'
        got = one_file('/var/log/x', 'o', 'g', 'b', rules=rules)
        self.assertEqual((got.text('/var/log/x'), got.text('/kept/var/log/x')),
                         ('b', 'g'))
        got = Outcome(*fork({}, {'/var/log/x': 'g'}), rules=rules)
        self.assertEqual(got.text('/var/log/x'), 'g')
        self.assertTrue(one_file('/f', 'a\n-\nb\n', 'A\n-\nb\n', 'a\n-\nB\n',
                                 rules=rules).conflicts)

    def test_patterns_and_encodings(self):
        text = '#x\r\n\r\n Drop\t/a b/*.c  # why\r\nbase /**/é#\r\nguest /d/'
        for encoding in ('utf-8', 'utf-8-sig', 'utf-16'):
            rules = Rules(parse_rules(text.encode(encoding), 'f'))
            self.assertEqual(
                [rules.action(path) for path in
                 ('/a b/x.c', '/a b/x/y.c', '/é#', '/x/\n/é#', '/d/e/f')],
                ['drop', 'lines', 'base', 'base', 'guest'])

    def test_mistakes_name_the_line(self):
        for text, why in ((b'\nkeep /x', "f:2: unknown action 'keep'"),
                          (b'guest x', 'f:1: expected a path'),
                          (b'guest', 'f:1: expected a path')):
            with self.assertRaisesRegex(UpdateError, why):
                parse_rules(text, 'f')
