# SPDX-License-Identifier: GPL-2.0-or-later
"""PAM's stacks, judged by the host's pam-auth-update; and authselect."""

import os
import random
import tempfile
import unittest
from pathlib import Path

import roots
from memfs import Fs, Outcome, fork, one_file

FIRST = int(os.environ.get('SEED', 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get('ROUNDS', 400)) // 40)
AUTH, PASSWORD, SESSION = (f'/etc/pam.d/common-{kind}'
                           for kind in ('auth', 'password', 'session'))


def primary(name, priority, more=''):
    line = f'\n\t[success=end default=ignore]\tpam_{name}.so'
    return f'Default: yes\nPriority: {priority}\n{more}' + ''.join(
        f'{kind}-Type: Primary\n{kind}:{line} use_first_pass\n'
        f'{kind}-Initial:{line}\n' for kind in ('Auth', 'Password'))


def session(name, default):
    return (f'Default: {default}\nPriority: 0\nSession-Interactive-Only: yes\n'
            f'Session-Type: Additional\nSession-Final:\n\toptional\t{name}\n')


PROFILES = {
    'unix': primary('unix', 256) + 'Session-Type: Additional\nSession:\n'
                                   '\trequired\tpam_unix.so\n',
    'sss': primary('sss', 128) + (
        'Account-Type: Additional\nAccount:\n'
        '\t[success=end]\tpam_localuser.so\n\trequired\tpam_sss.so\n'),
    'krb5': primary('krb5', 704),
    'ldap': primary('ldap', 128, 'Conflicts: winbind\n'),
    'winbind': primary('winbind', 192),
    'quality': 'Default: yes\nPriority: 1024\nPassword-Type: Primary\n'
               'Password:\n\trequisite\tpam_quality.so retry=3\n',
    'systemd': session('pam_systemd.so', 'yes'),
    'home': session('pam_mkhomedir.so', 'no'),
}


def install(*names):
    def act(root):
        for name in names:
            (root / 'usr/share/pam-configs' / name).write_text(
                f'Name: {name}\n{PROFILES[name]}')
        pam_auth_update(root)
    return act


def remove(name):
    def act(root):
        pam_auth_update(root, '--remove', name)
        (root / 'usr/share/pam-configs' / name).unlink(missing_ok=True)
    return act


def switch(how, name):
    return lambda root: pam_auth_update(root, how, name)


def edit(path, old, new):
    def act(root):
        text = (root / path[1:]).read_text()
        assert old in text, text
        (root / path[1:]).write_text(text.replace(old, new))
    return act


def pam_auth_update(root, *args):
    """With a debconf of its own, which remembers nothing."""
    config = root.with_suffix('.debconf')
    config.write_text('Config: c\nTemplates: t\n' + ''.join(
        f'\nName: {name}\nDriver: Pipe\nInfd: none\nOutfd: none\n'
        for name in 'ct'))
    roots.run('env', f'DEBCONF_SYSTEMRC={config}',
              'DEBIAN_FRONTEND=noninteractive', 'pam-auth-update', '--root',
              root, '--package', *args)


def texts(root):
    return {f'/{path.relative_to(root)}': path.read_text()
            for path in root.rglob('*') if path.is_file()}


@unittest.skipUnless(os.path.exists('/usr/sbin/pam-auth-update'), 'not Debian')
class Pam(unittest.TestCase):
    maxDiff = None

    def after(self, start, *actions):
        """The files, after those actions on the files `start`."""
        root = Path(self.enterContext(tempfile.TemporaryDirectory()), 'root')
        for path, text in start.items():
            (root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
            (root / path[1:]).write_text(text)
        for act in actions:
            act(root)
        return texts(root)

    def system(self, *names):
        def create(root):
            for folder in 'etc/pam.d', 'var/lib/pam', 'usr/share/pam-configs':
                (root / folder).mkdir(parents=True)
            (root / 'usr/share/pam-configs/unix').write_text(
                f'Name: unix\n{PROFILES["unix"]}')
            pam_auth_update(root, '--force')

        return self.after({}, create, install(*names))

    def merge(self, old, guest, base, **options):
        self.guest = self.after(old, *guest)
        self.got = Outcome(*map(Fs.of, (
            old, self.guest, self.after(old, *base))), **options)
        return self.got.fs and {
            path: self.got.text(path) for path, node in self.got.fs.items()
            if node.data and 'hybrid-jobs' not in path}

    def check_as_in_turn(self, old, guest, base):
        """Before the job; and the job has nothing left to do."""
        merged = self.merge(old, guest, base)
        self.assertEqual(self.got.conflicts, set())
        self.assertEqual(merged, self.after(self.guest, *base, install()))
        return merged

    def test_both_sides_modules_are_in_the_stack_before_the_job(self):
        merged = self.check_as_in_turn(self.system(), [install('sss')],
                                       [install('krb5', 'quality')])
        self.assertRegex(merged[AUTH], r'success=3.*krb5.so \n.*success=2.*'
                         r'unix.so use_first_pass\n.*success=1.*sss')
        self.assertIn('pam-auth-update --package', self.got.notes[0])

    def test_random_installations_and_removals(self):
        names = sorted(PROFILES.keys() - {'unix', 'winbind'})
        for seed in SEEDS:
            with self.subTest(seed=seed):
                rng = random.Random(seed)
                had = rng.sample(names, 2)
                self.check_as_in_turn(self.system(*had), *(
                    [remove(name) if name in had else install(name)
                     for name in rng.sample(names, 2)] for _ in range(2)))

    def test_both_administrators_edits_and_choices_survive(self):
        merged = self.check_as_in_turn(
            self.system('quality', 'home', 'systemd'),
            [edit(PASSWORD, 'retry=3', 'retry=5'), install('sss'),
             switch('--disable', 'systemd'),
             edit(AUTH, '# here are the per', 'auth required pam_mine.so\n'
                  '# here are the per')],
            [edit(PASSWORD, 'pam_quality.so', 'pam_quality.so minlen=12'),
             install('krb5'), switch('--enable', 'home'),
             edit(AUTH, 'update config\n', 'update config\nauth optional b\n')
             ])
        self.assertIn('pam_quality.so minlen=12 retry=5\n', merged[PASSWORD])
        self.assertRegex(merged[AUTH], r'(?s)pam_mine.*sss.*optional b')
        self.assertIn('mkhomedir', merged[SESSION])
        self.assertNotIn('systemd', merged[SESSION])

    def test_two_values_for_one_option_conflict(self):
        old = self.system('quality')
        sides = [[edit(PASSWORD, 'retry=3', f'retry={n}')] for n in (1, 2)]
        self.merge(old, *sides)
        self.assertEqual(self.got.conflicts, {PASSWORD})
        merged = self.merge(old, *sides, prefer='base')
        self.assertIn('retry=2', merged[PASSWORD])
        self.assertIn('retry=1', merged['/kept' + PASSWORD])

    def test_of_two_rival_profiles_one_is_disabled(self):
        self.check_as_in_turn(self.system(), [install('winbind')],
                              [install('ldap')])
        self.assertIn('winbind: is disabled', self.got.notes[0])

    def test_the_stack_never_ends_up_letting_anyone_in(self):
        merged = self.merge(self.system('sss'), [switch('--disable', 'unix')],
                            [remove('sss')])
        self.assertRegex(merged[AUTH], r'block\)\n.*pam_unix.so \n# here')
        self.assertEqual(merged, self.after(merged, install()))

    def test_a_stack_that_the_guest_wrote_by_hand_stands(self):
        by_hand = edit(AUTH, "# here's the", "auth required x\n# here's the")
        old = self.system('quality')
        merged = self.check_as_in_turn(old, [by_hand], [install('krb5')])
        self.assertEqual(merged[AUTH], self.guest[AUTH])
        self.assertIn('by hand', self.got.notes[0])
        # Unless it cannot work any more
        self.merge(old, [by_hand], [remove('quality')])
        self.assertEqual(self.got.conflicts, {PASSWORD})

    def test_jumps_are_never_merged_as_text(self):
        self.merge(self.system(), [install('sss')], [
            edit(AUTH, '"Primary" block)\n', '"Primary" block)\nauth a b\n')])
        self.assertEqual(self.got.conflicts, {AUTH})

    def test_one_sides_change_needs_no_job(self):
        self.check_as_in_turn(self.system(), [], [install('sss')])
        self.assertEqual(self.got.notes, [])


class Authselect(unittest.TestCase):
    CHOICE = '/etc/authselect/authselect.conf'
    MADE = ('/etc/authselect/system-auth', '/var/lib/authselect/system-auth',
            '/etc/authselect/nsswitch.conf')

    def side(self, version, day, *choice):
        return {'/usr/share/authselect/default/sssd/system-auth': version,
                self.CHOICE: ''.join(f'{each}\n' for each in choice)
                } | dict.fromkeys(self.MADE, f'# Generated on {day}\n{choice}')

    def test_the_guests_files_stand_in_for_both_sides_features(self):
        guest = self.side('1', 2, 'sssd', 'with-mkhomedir')
        got = Outcome(*fork(self.side('1', 1, 'local'), guest,
                            self.side('2', 3, 'local', 'with-faillock')))
        self.assertEqual(got.text(self.CHOICE),
                         'sssd\nwith-faillock\nwith-mkhomedir\n')
        for path in self.MADE:
            self.assertEqual(got.text(path), guest[path])
        note, = got.notes
        self.assertIn('authselect apply-changes', note)

    def test_they_are_made_again_if_the_base_has_the_newer_profile(self):
        got = Outcome(*fork(self.side('1\n-\n1\n', 1, 'sssd'),
                            self.side('2\n-\n1\n', 2, 'sssd'),
                            self.side('2\n-\n3\n', 3, 'sssd')))
        self.assertIn('authselect apply-changes', got.notes[0])

    def test_two_profiles_conflict(self):
        got = one_file(self.CHOICE, 'local\n', 'sssd\n', 'winbind\n')
        self.assertEqual(got.conflicts, {self.CHOICE})
