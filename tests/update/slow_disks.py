# SPDX-License-Identifier: GPL-2.0-or-later
"""Updates of real disks.

Starting libguestfs is slow, so one story is played for all the tests, which
then look at what happened.
"""

import json
import shutil
import subprocess
import tempfile
import unittest

import scenes
from hybrid_update import publish
from lab import Lab
from scenes import MOUNT_FULL, MOUNT_SMALL, UNMOUNT

BASES = {'full': (scenes.FULL_BASE, '440M'),
         'small': (scenes.SMALL_BASE, '48M'),
         'rebuilt': (scenes.REBUILT, '320M')}
CLONES = {'full2': ('full', scenes.FULL_V2),
          'rich': ('full', scenes.FULL_GUEST),
          'small2': ('small', scenes.SMALL_V2),
          **{name: ('other/small' if name == 'moves' else 'small', script)
             for name, script in scenes.SMALL_GUESTS.items()}}
GUESTS = ['rich', *scenes.SMALL_GUESTS]

FSCK = '''
(e2fsck -fn ${D}6 && xfs_repair -n ${D}3 && fsck.vfat -n ${D}2 &&
 ntfsfix -n ${D}4 && sfdisk --verify $D) >/tmp/log 2>&1 && echo clean ||
cat /tmp/log
'''
LAYOUT = '''
sfdisk --dump $D | sed "s,$D,,"; head -c 8 $D; head -c 4 ${D}1; md5sum <${D}7
blkid -p -s LABEL -o value ${D}3; dumpe2fs -h ${D}6 | grep '^Block count'
'''


def dump(side):
    trees = ' '.join(top + side for top in ('', 'srv/', 'efi/', 'win/'))
    return f'{MOUNT_FULL}TREES="{trees}"{scenes.DUMP}{UNMOUNT}'


class Story(unittest.TestCase):
    maxDiff = None

    @classmethod
    def setUpClass(cls):
        cls.lab = Lab(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.make_images()
        cls.run_updates()
        cls.look_at_results()

    @classmethod
    def make_images(cls):
        lab = cls.lab
        for name, (_, size) in BASES.items():
            lab.run('qemu-img', 'create', f'{name}.raw', size)
        with lab.appliance([f'{name}.raw' for name in BASES]) as run:
            for name, (script, _) in BASES.items():
                run(f'{name}.raw', script)
        for name in BASES:
            lab.import_raw(f'{name}.raw', name)
        (lab / 'other').mkdir()
        shutil.copy(lab / 'small', lab / 'other/small')

        for name, (base, _) in CLONES.items():
            lab.clone(base, name)
        lab.run('qemu-img', 'resize', 'rich', '1G')
        with lab.appliance(CLONES) as run:
            for name, (_, script) in CLONES.items():
                run(name, script)
            cls.before = {'guest': run('rich', dump('g')),
                          'base': run('full2', dump('b')),
                          'layout': run('rich', LAYOUT)}
        lab.seal('full2')
        lab.seal('small2')

    @classmethod
    def run_updates(cls):
        lab = cls.lab
        originals = {name: (lab / name).read_bytes() for name in GUESTS}
        cls.published = lab.tool('publish', 'small2', '--json')
        publish.publish(lab.info('full'), lab.info('full2'))
        publish.publish(lab.info('other/small'), lab.info('rebuilt'))
        cls.status, cls.reports = lab.update('--published', *GUESTS)
        cls.why = json.loads((lab / 'conflict.update-report').read_text())
        cls.dry_run = lab.tool('update', 'conflict', '--base', 'small2', '-n')

        prefer = 'conflict', '--base', 'small2', '--prefer', 'guest'
        with subprocess.Popen(lab.command('update', *prefer), cwd=lab.folder,
                              env=lab.env | {'TMPDIR': str(lab.folder)},
                              stderr=subprocess.PIPE) as process:
            cls.last_words = process.stderr.readline()
            process.kill()
        cls.intact = {name for name in GUESTS
                      if (lab / name).read_bytes() == originals[name]}
        lab.wait_until_unused('conflict.updating')
        cls.settled = lab.update(*prefer)[1]['conflict']

    @classmethod
    def look_at_results(cls):
        def small(script):
            return MOUNT_SMALL + script + UNMOUNT

        with cls.lab.appliance(readable=set(GUESTS) - {'opaque'}) as run:
            cls.after = {
                'fsck': run('rich', FSCK), 'layout': run('rich', LAYOUT),
                'guest': run('rich', dump('g')),
                'base': run('rich', dump('b')),
                'merged': run('rich', MOUNT_FULL + 'cat etc/{app.conf,passwd} '
                              'var/log/messages' + UNMOUNT),
                'crashed': run('crashed', small(
                    'cat etc/app.conf late/file; head -c 5 database')),
                'settled': run('conflict', small(
                    'cat binary hybrid-conflicts/*/binary; echo; '
                    'stat -c %u alices bobs; grep bob etc/passwd')),
                'moves': run('moves', small(
                    'blkid -p -s UUID -o value ${D}1; '
                    'cat etc/{fstab,app.conf} bobs'))}

    def steps(self, report, action):
        return {step['path'] for step in report['steps']
                if step['action'] == action}

    def test_each_guest_gets_its_own_outcome(self):
        self.assertEqual(self.status, 0)
        self.assertEqual(
            {name: report['status'] for name, report in self.reports.items()},
            {'rich': 'updated', 'crashed': 'updated', 'moves': 'updated',
             'conflict': 'conflict', 'opaque': 'refused'}, self.reports)
        self.assertIn('partition 2 holds data of an unknown kind',
                      self.reports['opaque']['message'])

    def test_publish_lists_the_changes(self):
        self.assertEqual(
            {(step['action'], step['path'])
             for step in json.loads(self.published.stdout)['changes']},
            {('add', '/bobs'), ('change', '/binary'),
             ('change', '/etc/app.conf'), ('change', '/etc/passwd')})

    def test_everything_about_the_guests_files_survives(self):
        for sign in ('security.selinux', 'posix_acl_access', 'ntfs_acl'):
            self.assertIn(sign, self.before['guest'])
        self.assertEqual(self.after['guest'], self.before['guest'])

    def test_the_bases_changes_arrive(self):
        self.assertIn('win/b/added', self.before['base'])
        self.assertEqual(self.after['base'], self.before['base'])

    def test_what_both_changed_is_merged(self):
        self.assertEqual(
            [line.split(':')[0] for line in self.after['merged'].split()],
            'ONE two three FOUR root daemon alice first guest'.split())

    def test_size_partitions_and_boot_loader_are_the_guests(self):
        self.assertEqual(self.after['layout'], self.before['layout'])
        self.assertEqual(self.after['fsck'], 'clean')

    def test_settings_that_stay_behind_are_named(self):
        self.assertEqual(
            [step['detail'].split("'")[2]
             for step in self.reports['rich']['steps']
             if step['path'] == 'partition 6' and step['action'] == 'note'],
            ['errors behavior: Panic', 'large_dir: on'])

    def test_work_follows_the_changes(self):
        """1,200 files and 24 MiB of data are merely there, or renamed."""
        self.assertLess(self.reports['rich']['files-examined'], 600)
        self.assertLess(self.lab.layer_bytes('rich'), 16 << 20)
        self.assertLess(self.reports['moves']['bytes-read'], 1000)

    def test_a_journal_is_replayed_and_times_are_not_trusted(self):
        self.assertEqual(self.after['crashed'].split(),
                         'ONE two three FOUR durable bbbba'.split())

    def test_a_rebuilt_base_serves(self):
        uuid, root, *rest = self.after['moves'].splitlines()
        self.assertEqual(root, f'UUID={uuid} / auto defaults')
        self.assertEqual(rest, ['tmpfs /tmp tmpfs', 'ONE', 'two', 'three',
                                'FOUR', 'his'])

    def test_conflicts_are_listed(self):
        paths = {'/binary', '/etc/app.conf', '/etc/passwd'}
        self.assertEqual(self.steps(self.why, 'conflict'), paths)
        self.assertEqual(self.dry_run.returncode, 5)
        for line in (*(f'conflict {p}' for p in paths), 'add      /alices'):
            self.assertIn(line, self.dry_run.stdout)

    def test_conflicts_refusals_dry_runs_and_kills_change_nothing(self):
        self.assertIn(b'starting', self.last_words)
        self.assertEqual(self.intact, {'conflict', 'opaque'})
        for pattern in ('*.updating', '*.update-lock'):
            self.assertEqual(list(self.lab.folder.glob(pattern)), [])

    def test_a_preference_keeps_the_loser(self):
        self.assertEqual(self.settled['status'], 'updated')
        self.assertEqual(self.after['settled'].split(), [
            'guest^@base^@', '1000', '1001',
            'bob:x:1001:1000::/home/bob:/bin/sh'])

    def test_tiers_stay_attached(self):
        old, new = self.lab.info('rich.previous'), self.lab.info('rich')
        self.assertEqual([(t['name'], t['size']) for t in new.tiers],
                         [('fast', old.tiers[0]['size'])])
        self.assertNotEqual(new.tier_files, old.tier_files)
        self.assertEqual(new.details['base-id'],
                         self.lab.info('full2').identity)
