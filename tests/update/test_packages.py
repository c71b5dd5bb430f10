# SPDX-License-Identifier: GPL-2.0-or-later
"""Merges of what the real dpkg and rpm did, judged by the same programs."""

import os
import random
import re
import shutil
import tempfile
import unittest
from hashlib import md5
from itertools import count, product
from pathlib import Path

import roots
from hybrid_update.merge.versions import compare_rpm
from roots import Spec

FIRST = int(os.environ.get('SEED', 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get('ROUNDS', 400)) // 20)
NAMES = ['ant', 'bee', 'cat', 'dog', 'eel']
# Rising, in the order of both
VERSIONS = ['1.9', '1.10~rc1', '1.10', '1:0.1']
LINES = 8


def spec(name, level, **more):
    """Files come and go, and a default of its configuration changes."""
    version = VERSIONS[level]
    config = [f'option{i} = default\n' for i in range(LINES)]
    config[2] = f'option2 = default of {level // 2}\n'
    return Spec(name, version, {
        f'/usr/bin/{name}': f'\0{name} {version}',
        f'/usr/share/{name}/same': 'in every version',
        f'/usr/share/{name}/text': f'{name}\n{version}\n',
        f'/usr/lib/{name}-{level}/plugin': f'\0{level}',
        f'/usr/share/common-{NAMES.index(name) % 2}/{name}': name,
        f'/etc/{name}.conf': ''.join(config)}, **more)


def edit(root, name, line, who):
    file = root / f'etc/{name}.conf'
    lines = file.read_text().splitlines(True)
    lines[line] = f'option{line} = by the {who}\n'
    file.write_text(''.join(lines))


class Common:
    maxDiff = None

    @classmethod
    def setUpClass(cls):
        cls.top = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.manager = cls.MANAGER(cls.top)
        cls.numbers = count()

    def fork(self, *specs):
        self.folder = self.top / f'case{next(self.numbers)}'
        old = self.old = self.folder / 'old'
        self.manager.create(old)
        self.manager.install(old, Spec('core', '1', {
            '/etc/core.conf': '', '/usr/bin/core': '', '/usr/lib/core': '',
            '/usr/share/core/x': ''}), *specs)
        self.guest, self.base = (roots.copy(old, self.folder / name)
                                 for name in ('guest', 'base'))
        self.result = self.folder / 'result'

    def merge(self):
        self.steps = roots.merge(self.old, self.guest, self.base, self.result)
        return [step for step in self.steps if step.action == 'conflict']

    def merged_versions(self):
        self.assertEqual(self.merge(), [])
        self.assertEqual(self.manager.complaints(self.result), [])
        versions = self.manager.versions(self.result)
        del versions['core']
        return versions

    def said(self, action):
        return '\n'.join(f'{step.path} {step.detail}' for step in self.steps
                         if step.action == action)

    def play(self, root, actions):
        """As apt and dnf would: no downgrade, and no upgrade of the absent."""
        have = self.manager.versions(root)
        for action, name, level in actions:
            if action == 'remove' and have.pop(name, None):
                self.manager.remove(root, name)
            elif action != 'remove' and (
                    VERSIONS.index(have[name]) < level if name in have
                    else action == 'install'):
                self.manager.install(root, spec(name, level))
                have[name] = VERSIONS[level]

    def test_random_changes_merge_as_if_made_in_turn(self):
        asked = 0
        for seed in SEEDS:
            with self.subTest(seed=seed):
                rng = random.Random(seed)
                had = rng.sample(NAMES, 3)
                self.fork(*(spec(name, 0) for name in had))
                scripts = [[
                    (rng.choice(['upgrade', 'upgrade', 'remove'])
                     if name in had else 'install', name, rng.randrange(1, 4))
                    for name in rng.sample(NAMES, rng.randrange(1, 6))]
                    for _ in range(2)]
                self.play(self.guest, scripts[0])
                self.play(self.base, scripts[1])
                in_turn = roots.copy(self.guest, self.folder / 'in-turn')
                self.play(in_turn, scripts[1])
                want = self.manager.versions(in_turn)

                # The guest edits too, even the line that versions change
                mine = self.manager.versions(self.guest)
                edits = [(name, rng.randrange(LINES)) for name in NAMES
                         if name in mine and rng.random() < .3]
                for name, line in edits:
                    edit(self.guest, name, line, 'guest')
                    if name in want:
                        edit(in_turn, name, line, 'guest')
                if conflicts := self.merge():
                    asked += 1
                    self.assertLessEqual(
                        {step.path for step in conflicts},
                        {f'/etc/{name}.conf' for name, line in edits
                         if line == 2})
                    continue
                self.assertEqual(self.manager.versions(self.result), want)
                self.assertEqual(self.manager.complaints(self.result), [])
                got, expected = map(roots.files, (self.result, in_turn))
                for path in {step.path[1:] for step in self.steps
                             if step.kept and step.path[1:] in expected}:
                    # No common version: the edited file stands, as it would
                    expected[path] = roots.files(self.guest)[path]
                self.assertEqual(got, expected)
        print(f'# {self.MANAGER.__name__}: {asked} of {len(SEEDS)} merges '
              'needed an answer')

    def test_a_held_package_stays_whole(self):
        self.fork(spec('ant', 0), spec('bee', 0))
        self.manager.hold(self.guest, 'ant')
        self.manager.install(self.base, spec('ant', 2), spec('bee', 2))
        self.assertEqual(self.merged_versions(), {'ant': '1.9', 'bee': '1.10'})
        self.assertIn('holds ant at 1.9', self.said('note'))
        self.assertIn('default of 0',
                      (self.result / 'etc/ant.conf').read_text())
        self.assertFalse((self.result / 'usr/lib/ant-2').exists())

    def test_configuration_that_the_guest_deleted_stays_away(self):
        self.fork(spec('ant', 0))
        (self.guest / 'etc/ant.conf').unlink()
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        self.assertFalse((self.result / 'etc/ant.conf').exists())

    def test_the_guests_own_work_outlives_a_package_that_the_base_drops(self):
        self.fork(spec('ant', 0))
        edit(self.guest, 'ant', 0, 'guest')
        (self.guest / 'usr/share/ant/own').write_text('own')
        self.manager.remove(self.base, 'ant')
        self.assertEqual(self.merged_versions(), {})
        kept, = (step.kept for step in self.steps if step.kept)
        self.assertIn('by the guest', (self.result / kept[1:]).read_text())
        self.assertEqual(os.listdir(self.result / 'usr/share/ant'), ['own'])

    def test_a_broken_dependency_is_named(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.guest, Spec(
            'ant-dev', '1', {'/usr/lib/ant.h': ''}, 'ant (= 1.9)'))
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(),
                         {'ant': '1.10', 'ant-dev': '1'})
        self.assertRegex(self.said('note'), 'ant-dev lacks ant .*1.9')

    def test_an_edit_to_a_file_of_the_losing_version_is_kept(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.guest, spec('ant', 1))
        self.manager.install(self.base, spec('ant', 2))
        patched = self.guest / 'usr/bin/ant'
        patched.write_text('patched')
        os.utime(patched, (patched.stat().st_mtime + 60,) * 2)
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        kept, = (step.kept for step in self.steps if step.kept)
        self.assertEqual((self.result / kept[1:]).read_text(), 'patched')

    def test_an_upgrade_on_one_side_overwrites_the_others_edit_too(self):
        text, plugin = 'usr/share/ant/text', 'usr/lib/ant-0/plugin'
        # The first would merge as text; the others would conflict
        for paths, swap in product(([text], ['usr/bin/ant', plugin]), (1, -1)):
            self.fork(spec('ant', 0))
            editor, upgrader = (self.guest, self.base)[::swap]
            for path in paths:
                (editor / path).write_text('edited\n1.9\n')
            self.manager.install(upgrader, spec('ant', 2))
            self.assertEqual(self.merged_versions(), {'ant': '1.10'})
            self.assertEqual(roots.files(self.result), roots.files(upgrader))
            self.assertEqual(
                {step.path[1:]: (self.result / step.kept[1:]).read_text()
                 for step in self.steps if step.kept},
                dict.fromkeys(paths, 'edited\n1.9\n'))

    def test_an_edit_stays_if_the_upgrade_did_not_change_that_file(self):
        self.fork(spec('ant', 0))
        (self.guest / 'usr/share/ant/same').write_text('edited')
        (self.guest / 'usr/bin/ant').unlink()
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merge(), [])
        self.assertEqual([(self.result / path).read_text() for path in (
            'usr/share/ant/same', 'usr/bin/ant')], ['edited', '\0ant 1.10'])

    def test_a_replacement_that_is_older_than_the_package_is_kept(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.guest, spec('ant', 1))
        self.manager.install(self.base, spec('ant', 2))
        (self.guest / 'usr/bin/ant').write_text('own build')
        os.utime(self.guest / 'usr/bin/ant', (10**8,) * 2)
        (self.guest / 'usr/share/ant/text').unlink()
        (self.guest / 'usr/share/ant/text').symlink_to('/srv/text')
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        file, link = (self.result / step.kept[1:] for step in self.steps
                      if step.kept)
        self.assertEqual([file.read_text(), os.readlink(link)],
                         ['own build', '/srv/text'])

    def test_configuration_keeps_the_mode_that_the_guest_gave_it(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.guest, spec('ant', 1))
        self.manager.install(self.base, spec('ant', 2))
        (self.guest / 'etc/ant.conf').chmod(0o600)
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        self.assertEqual(roots.files(self.result)['etc/ant.conf'],
                         (0o600, (self.base / 'etc/ant.conf').read_bytes()))

    def test_configuration_that_the_guest_made_a_link_stays_one(self):
        self.fork(spec('ant', 0))
        (self.guest / 'etc/ant.conf').unlink()
        (self.guest / 'etc/ant.conf').symlink_to('core.conf')
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        self.assertEqual(os.readlink(self.result / 'etc/ant.conf'),
                         'core.conf')

    def test_two_packages_with_one_file_disagree(self):
        self.fork()
        for root, name in ((self.guest, 'exim'), (self.base, 'postfix')):
            self.manager.install(root, Spec(name, '1', {'/usr/bin/mta': name}))
        self.assertEqual([step.path for step in self.merge()],
                         ['/usr/bin/mta'])


class Dpkg(Common, unittest.TestCase):
    MANAGER = roots.Dpkg

    def test_a_diverted_file_is_upgraded_where_it_lies(self):
        self.fork(spec('ant', 0))
        roots.run('dpkg-divert', '--root', self.guest, '--local', '--rename',
                  '/usr/bin/ant')
        (self.guest / 'usr/bin/ant').write_text('wrapper')
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        self.assertEqual([(self.result / f'usr/bin/ant{end}').read_text()
                          for end in ('', '.distrib')],
                         ['wrapper', '\0ant 1.10'])

    def test_a_hold_on_the_kernel_keeps_the_next_one_out(self):
        def kernel(version):
            name = f'linux-image-{version}'
            return [Spec(name, version, {f'/boot/vmlinuz-{version}': '\0'}),
                    *(Spec(f'linux-{part}-amd64', version, {}, name)
                      for part in ('image', 'headers'))]

        for held, want in ((['image', 'headers'], ['6.1']),
                           (['headers'], ['6.1', '6.2'])):
            self.fork(*kernel('6.1'))
            for part in held:
                self.manager.hold(self.guest, f'linux-{part}-amd64')
            self.manager.install(self.base, *kernel('6.2'))
            self.manager.remove(self.base, 'linux-image-6.1')
            for root, version in (self.old, '6.1'), (self.guest, '6.1'), (
                    self.base, '6.2'):
                (root / f'boot/initrd.img-{version}').write_text('\0')
            self.assertEqual(
                [version for name, version in self.merged_versions().items()
                 if name.endswith(version)], want)
            self.assertEqual(sorted(os.listdir(self.result / 'boot')), [
                f'{name}-{version}' for name in ('initrd.img', 'vmlinuz')
                for version in want])
            self.assertNotIn('lacks', self.said('note'))

    def test_no_kernel_comes_without_the_package_that_brings_it(self):
        def kernel(version):
            name = f'linux-image-{version}'
            return [Spec(name, version, {f'/boot/vmlinuz-{version}': '\0'}),
                    Spec('linux-image-generic', version, {}, name),
                    Spec('linux-generic', version, {},
                         f'linux-image-generic (= {version})')]

        for removed, want in ((['generic', 'image-generic'], '6.1'),
                              (['generic'], '6.2')):
            self.fork(*kernel('6.1'))
            for name in removed:
                self.manager.remove(self.guest, f'linux-{name}')
            self.manager.install(self.base, *kernel('6.2'))
            self.manager.remove(self.base, 'linux-image-6.1')
            for root, version in (self.old, '6.1'), (self.guest, '6.1'), (
                    self.base, '6.2'):
                (root / f'boot/initrd.img-{version}').write_text('\0')
                (root / 'vmlinuz').symlink_to(f'boot/vmlinuz-{version}')
            self.assertEqual({*self.merged_versions().values()}, {want})
            self.assertEqual(sorted(os.listdir(self.result / 'boot')),
                             [f'initrd.img-{want}', f'vmlinuz-{want}'])
            self.assertTrue((self.result / 'vmlinuz').exists())
            self.assertEqual('6.2 is left out' in self.said('note'),
                             want == '6.1')

    def test_ucfs_files_come_with_their_package(self):
        def install(root, level):
            self.manager.install(root, spec('ant', level))
            text = f'default of {level}\n'
            (root / 'var/lib/ucf/cache').mkdir(parents=True, exist_ok=True)
            for path, data in zip(paths, (
                    text, text, 'ant \t /etc/a\n',
                    f'{md5(text.encode()).hexdigest()}  /etc/a\n')):
                (root / path).write_text(data)

        paths = ['etc/a', *(f'var/lib/ucf/{name}' for name in (
            'cache/:etc:a', 'registry', 'hashfile'))]
        for mine, theirs in (1, 2), (2, 1), (0, 2):
            self.fork()
            for root, level in ((self.old, 0), (self.guest, mine),
                                (self.base, theirs)):
                install(root, level)
            if not mine:
                self.manager.hold(self.guest, 'ant')
            self.merged_versions()
            winner = self.base if mine == 1 else self.guest
            for path in paths:
                self.assertEqual((self.result / path).read_text(),
                                 (winner / path).read_text())

    def test_an_overridden_mode_outlives_the_guests_version(self):
        self.fork(spec('ant', 0))
        roots.run('dpkg-statoverride', '--root', self.guest, '--add',
                  f'#{os.getuid()}', f'#{os.getgid()}', '700', '/usr/bin/ant')
        self.manager.install(self.guest, spec('ant', 1))
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(), {'ant': '1.10'})
        self.assertEqual(roots.files(self.result)['usr/bin/ant'][0], 0o700)

    def test_a_file_that_another_package_took_over_stays_with_it(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.guest, Spec(
            'better', '1', {'/usr/bin/ant': 'better'}, replaces='ant'))
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merged_versions(),
                         {'ant': '1.10', 'better': '1'})
        self.assertEqual((self.result / 'usr/bin/ant').read_text(), 'better')

    def test_lists_name_files_through_links_to_folders(self):
        def lib(version):
            return Spec('lib', version, {'/lib/lib.so': f'\0{version}'})

        self.fork()
        for root, version in ((self.old, '1'), (self.guest, '3'),
                              (self.base, '2')):
            (root / 'lib').symlink_to('usr/lib')
            self.manager.install(root, lib(version))
        self.assertEqual(self.merged_versions(), {'lib': '3'})


class Rpm(Common, unittest.TestCase):
    MANAGER = roots.Rpm

    def test_a_database_that_was_only_opened_has_not_changed(self):
        self.fork(spec('ant', 0))
        self.manager.rpm(self.guest, '--rebuilddb', tool='rpmdb')
        self.manager.install(self.base, spec('ant', 2))
        self.assertEqual(self.merge(), [])
        path = 'var/lib/rpm/rpmdb.sqlite'
        self.assertEqual((self.result / path).read_bytes(),
                         (self.base / path).read_bytes())

    def test_kernels_stay_beside_each_other(self):
        def kernel(version):
            return Spec('kernel', version, {f'/usr/lib/k{version}/k': '\0'})

        self.fork(kernel('1'))
        self.manager.install(self.guest, kernel('2'), how='-i')
        self.manager.install(self.base, kernel('3'), how='-i')
        self.manager.remove(self.base, 'kernel-1')
        self.merged_versions()
        self.assertEqual(
            sorted(self.manager.rpm(self.result, '-q', 'kernel').split()),
            ['kernel-2-1.noarch', 'kernel-3-1.noarch'])

    def test_an_excluded_kernel_stays_the_only_one(self):
        def install(root, version):
            image = f'/boot/vmlinuz-{version}'
            self.manager.install(root, Spec('kernel', version, {
                image: '', f'/usr/lib/k{version}/k': '\0'}))
            shutil.rmtree(root / 'boot', ignore_errors=True)
            entries = root / 'boot/loader/entries'
            entries.mkdir(parents=True)
            (entries / f'{version}.conf').write_text(f'linux {image}\n')
            (root / image[1:]).write_text('\0')

        self.fork()
        install(self.old, '5')
        shutil.rmtree(self.guest)
        roots.copy(self.old, self.guest)
        install(self.base, '6')
        (self.guest / 'etc/dnf/dnf.conf').write_text('exclude=kernel*\n')
        self.assertEqual(self.merged_versions(), {'kernel': '5'})
        self.assertEqual(
            {path.name for path in (self.result / 'boot').rglob('*')},
            {'vmlinuz-5', 'loader', 'entries', '5.conf'})
        self.assertIn('kernel-6-1.noarch is left out', self.said('note'))

    def test_a_removed_part_of_the_kernel_stays_away_and_the_rest_comes(self):
        def kernel(version):
            tags = ('Provides: installonlypkg(kernel)',)
            return [Spec(name, version, {f'/usr/lib/{name}-{version}': '\0'},
                         needs, tags=tags) for name, needs in (
                ('kernel-core', ''), ('kernel', f'kernel-core = {version}'))]

        self.fork(*kernel('7'))
        self.manager.remove(self.guest, 'kernel')
        self.manager.install(self.base, *kernel('8'))
        self.assertEqual(self.merged_versions(), {'kernel-core': '8'})

    def test_a_repository_of_the_base_holds_what_it_excludes(self):
        self.fork(*(spec(name, 0) for name in NAMES))
        self.manager.install(self.base, *(spec(name, 2) for name in NAMES))
        for root in self.old, self.guest, self.base:
            (root / 'etc/yum.repos.d').mkdir()
            (root / 'etc/yum.repos.d/os.repo').write_text('[os]\n[more]\n')
        (self.guest / 'etc/yum.repos.d/os.repo').write_text(
            '[os]\nexcludepkgs = x,an*\n# eel\n  bee\nenabled=1\n'
            '[more]\nexclude=cat\nenabled=0\n[own]\nexclude=dog\n')
        self.assertEqual({name for name, version in self.merged_versions(
            ).items() if version == '1.9'}, {'ant', 'bee'})

    def test_obsoletes_and_rich_dependencies_break_as_rpm_says(self):
        def package(name, *tags, version='1'):
            return Spec(name, version, {f'/usr/lib/{name}': ''}, tags=tags)

        needs = ['(lib < 2 or none)', '(no or so(x)(64bit))', '(none if new)',
                 '(core if new else none)', '(lib >= 1 with lib < 2)',
                 '(so(x)(64bit) without lib = 2)', '(none if absent)',
                 '(core and (/usr/lib/gone or none))', '(/usr/lib/lib or no)']
        conflicts = ['(new and core)', '(new unless core)',
                     '(new unless none)']
        self.fork(package('lib', 'Provides: so(x)(64bit)'), package('gone'))
        self.manager.install(self.guest, package('older'), package('newer'),
                             package('app', 'Provides: virtual', *(
                                 f'Requires: {each}' for each in needs), *(
                                 f'Conflicts: {each}' for each in conflicts)))
        self.manager.remove(self.base, 'gone')
        self.manager.install(
            self.base, package('lib', 'Provides: so(x)(64bit)', version='2'),
            package('new', 'Obsoletes: older < 2, newer < 1, virtual'))
        self.merged_versions()
        verdict = self.manager.rpm(self.result, '-V', '--nofiles', 'app',
                                   check=False)
        broken = {each for each in needs + conflicts if each in verdict}
        self.assertEqual(len(broken), 7, verdict)
        self.assertEqual({each for each in needs + conflicts
                          if each in self.said('note')}, broken)
        self.assertEqual(re.findall(r'(\w+) is obsoleted by new',
                                    self.said('note')), ['older'])

    def test_a_database_that_cannot_be_read_is_a_conflict(self):
        self.fork(spec('ant', 0))
        self.manager.install(self.base, spec('ant', 2))
        (self.guest / 'var/lib/rpm/rpmdb.sqlite').write_text('junk' * 999)
        self.assertIn('/var/lib/rpm/rpmdb.sqlite',
                      [step.path for step in self.merge()])
        self.assertIn('cannot be merged by package', self.said('note'))

    def test_versions_compare_as_rpm_says(self):
        versions = ['1-1', '1.0-1', '1.0~rc-1', '1.0^git-1', '1.0a-1', '1.a-1',
                    '1.00-1', '1_0-1', '1:0.1-1', '1.10-1', '1.9-2.el9_1',
                    '1.9-2.el9']
        pairs = list(product(versions, repeat=2))
        said = roots.run('rpm', *(f'--eval=%{{lua:print(rpm.vercmp{pair})}}'
                                  for pair in pairs))
        self.assertEqual([compare_rpm(*pair) for pair in pairs],
                         list(map(int, said.split())))
