# SPDX-License-Identifier: GPL-2.0-or-later
"""Updates of real disks.

Starting libguestfs is slow, so one story is played for all the tests, which
then look at what happened.
"""

import json
import re
import shutil
import subprocess
import tempfile
import unittest
from unittest import mock

import scenes
from hybrid_update import pins, publish
from hybrid_update.ranges import Ranges
from lab import Lab
from scenes import MOUNT_FULL, MOUNT_SMALL, UNMOUNT

BASES = {'full': (scenes.FULL_BASE, '440M'),
         'small': (scenes.SMALL_BASE, '48M'),
         'rebuilt': (scenes.REBUILT, '320M'),
         'lvm': (scenes.LVM_BASE, '48M'),
         'btrfs': (scenes.BTRFS_BASE, '200M')}
CLONES = {'full2': ('full', scenes.FULL_V2),
          'rich': ('full', scenes.FULL_GUEST),
          'small2': ('small', scenes.SMALL_V2),
          'lvm2': ('lvm', scenes.LVM_V2),
          'btrfs2': ('btrfs', scenes.BTRFS_V2),
          **{name: (name.split('-')[0], script) for name, script
             in (scenes.LVM_GUESTS | scenes.BTRFS_GUESTS).items()},
          **{name: ('other/small' if name == 'moves' else 'small', script)
             for name, script in scenes.SMALL_GUESTS.items()}}
GUESTS = ['rich', *scenes.SMALL_GUESTS, *scenes.LVM_GUESTS,
          *scenes.BTRFS_GUESTS]
QUOTA = 1000, 10, 20, 30, 40
GROWN = {'rich': '1G', 'lvm-grown': '96M', 'btrfs-rich': '300M'}
PINNED = {'lvm-grown': 'boot', 'btrfs-rich': 'manual'}

FSCK = '''
(e2fsck -fn ${D}6 && xfs_repair -n ${D}3 && fsck.vfat -n ${D}2 &&
 ntfsfix -n ${D}4 && sfdisk --verify $D) >/tmp/log 2>&1 && echo clean ||
cat /tmp/log
'''
LAYOUT = '''
sfdisk --dump $D | sed "s,$D,,"; head -c 8 $D; head -c 4 ${D}1; md5sum <${D}7
blkid -p -s LABEL -o value ${D}3; dumpe2fs -h ${D}6 | grep '^Block count'
'''
SETTINGS = '''
dumpe2fs -h ${D}6 | grep -E '^(Errors|Maximum mount|Check int|Default mount)'
dumpe2fs -h ${D}6 | grep -ow -e large_dir -e quota
''' + MOUNT_FULL + '''
xfs_quota -x -c 'report -pN' srv | grep '^#7' | tr -s ' ' | cut -d' ' -f3,4
xfs_quota -x -c 'state -p' srv | grep 'Blocks grace'
''' + UNMOUNT
LOOK_AT_LVM = scenes.MOUNT_LVM + '''
cat etc/app.conf var/log/messages; head -qn 1 /dev/mapper/*-theirs
lvs $only --noheadings -o full_name,size
[ ! -e big ] || { seq 4500000 | cmp - big; head -n 1 /dev/own/mine; }
cd /; umount /m; e2fsck -fn /dev/mapper/*-root >/dev/null 2>&1
vgchange -q $only -an >/dev/null; vgck $only
'''
LOOK_AT_BTRFS = scenes.MOUNT_BTRFS + '''
cat root/etc/app.conf root/var/log/messages; ls home; stat -c %i root/theirs
''' + UNMOUNT + '''
btrfs check ${D}1 >/dev/null 2>&1; blkid -p -s UUID -o value ${D}1
'''


def marked(lab, name):
    """Where the disk has the file that the guests' boots read."""
    lab.run('qemu-img', 'convert', name, 'copy')
    data = (lab / 'copy').read_bytes()
    return Ranges((at, at + 4096) for at in range(0, len(data), 4096)
                  if data[at:at + 4096] == scenes.MARK * 256)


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
        for name, size in GROWN.items():
            lab.run('qemu-img', 'resize', name, size)
        with lab.appliance(CLONES) as run:
            for name, (_, script) in CLONES.items():
                run(name, script)
            cls.before = {'guest': run('rich', dump('g')),
                          'base': run('full2', dump('b')),
                          'layout': run('rich', LAYOUT),
                          'settings': run('rich', SETTINGS),
                          'btrfs': run('btrfs-rich', scenes.DUMP_BTRFS)}
            run('rich', MOUNT_FULL)
            run.agent.run([('set-quota', f"{run.device('rich')}6", 0, *QUOTA)])
            run('rich', UNMOUNT)
        for name in ('full2', 'small2', 'lvm2', 'btrfs2'):
            lab.seal(name)
        for name, kind in PINNED.items():
            pins.write(lab / name, pins.Pins(**{kind: marked(lab, name)}),
                       lab / 'pins.sock')

    @classmethod
    def run_updates(cls):
        lab = cls.lab
        originals = {name: (lab / name).read_bytes() for name in GUESTS}
        cls.published = lab.tool('publish', 'small2', '--json')
        for name in ('full', 'lvm', 'btrfs'):
            publish.publish(lab.info(name), lab.info(f'{name}2'))
        publish.publish(lab.info('other/small'), lab.info('rebuilt'))
        cls.status, cls.reports = lab.update(
            '--published', '--batch', '12', *(each for each in GUESTS
                                              if each != 'panics'))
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
        cls.tried = lab.update('panics', *prefer, '--verify-boot')
        cls.settled = cls.tried[1]['conflict']
        cls.panics_intact = (originals['panics']
                             == (lab / 'panics').read_bytes())

    @classmethod
    def look_at_results(cls):
        def small(script):
            return MOUNT_SMALL + script + UNMOUNT

        with cls.lab.appliance(readable=set(GUESTS) - {'opaque'}) as run:
            run('rich', MOUNT_FULL)
            cls.quotas = run.agent.run([('quotas', run.device('rich') + '6',
                                         0)])
            run('rich', UNMOUNT)
            cls.after = {
                'fsck': run('rich', FSCK), 'layout': run('rich', LAYOUT),
                'guest': run('rich', dump('g')),
                'base': run('rich', dump('b')),
                'settings': run('rich', SETTINGS),
                'btrfs': run('btrfs-rich', scenes.DUMP_BTRFS),
                **{name: run(name, LOOK_AT_LVM)
                   for name in ('lvm-grown', 'lvm-plain')},
                **{name: run(name, LOOK_AT_BTRFS)
                   for name in scenes.BTRFS_GUESTS},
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
             'conflict': 'conflict', 'opaque': 'refused',
             'lvm-grown': 'updated', 'lvm-plain': 'updated',
             'lvm-snapshot': 'refused', 'btrfs-rich': 'updated',
             'btrfs-plain': 'updated'}, self.reports)
        self.assertIn('snapshot volumes',
                      self.reports['lvm-snapshot']['message'])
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

    def test_settings_and_quotas_carry_over(self):
        for sign in ('Panic', 'large_dir', '1048576 2097152', '3 days'):
            self.assertIn(sign, self.before['settings'])
        self.assertEqual(self.after['settings'], self.before['settings'])
        self.assertEqual(self.quotas[0][1:], [b'%d %d %d %d %d' % QUOTA])

    def test_a_setting_that_stays_behind_is_named(self):
        self.assertEqual(
            [step['detail'].split("'")[2]
             for step in self.reports['lvm-plain']['steps']
             if step['action'] == 'note'],
            ['metadata_csum: off'])

    def test_logical_volumes_merge_and_clones_stay_apart(self):
        def seen(name):
            return re.sub('Udev is running.*', '', self.after[name]).split()

        self.assertEqual(seen('lvm-grown'), (
            'ONE two three FOUR first base theirs own/mine 2.00m own/root '
            '64.00m own/swap 2.00m own/theirs 4.00m mine').split())
        self.assertEqual(seen('lvm-plain'), (
            'ONE two three four first guest theirs vg/root 24.00m vg/swap '
            '2.00m vg/theirs 4.00m').split())

    def test_subvolumes_merge_and_clones_stay_apart(self):
        for sign in ('ro=true', '52428800', 'C------ root/g/data/db'):
            self.assertIn(sign, self.before['btrfs'])
        self.assertEqual(self.after['btrfs'], self.before['btrfs'])
        *rich, uuid = self.after['btrfs-rich'].split()
        self.assertEqual(rich,
                         'ONE two three FOUR first guest g marked 256'.split())
        self.assertEqual(
            self.after['btrfs-plain'].split(),
            f'ONE two three four first base note 256 {uuid}'.split())

    def test_work_on_btrfs_follows_the_changes(self):
        """2,000 files are merely there, and 18 MiB are shared."""
        self.assertLess(self.reports['btrfs-plain']['files-examined'], 100)
        self.assertLess(self.reports['btrfs-rich']['bytes-read'], 6 << 20)
        self.assertLess(self.lab.layer_bytes('btrfs-rich'), 10 << 20)

    def test_pins_follow_files(self):
        for name, kind in PINNED.items():
            places = marked(self.lab, name)
            self.assertEqual(places.total(), 256 << 10)
            self.assertNotEqual(list(places),
                                list(marked(self.lab, f'{name}.previous')))
            pinned = getattr(pins.read(self.lab.info(name)), kind)
            self.assertEqual(list(places.without(pinned)), [], name)
            self.assertLess(pinned.total(), 1 << 20)

    def test_a_guest_that_does_not_boot_stays_as_it_was(self):
        status, reports = self.tried
        self.assertEqual((status, reports['panics']['status']), (1, 'failed'))
        self.assertIn('its last words', reports['panics']['console'])
        self.assertTrue(self.panics_intact)

    def test_an_appliance_that_does_not_answer_is_given_up(self):
        paused = self.lab / 'paused-qemu'
        paused.write_text('#!/bin/sh\nexec qemu-system-x86_64 -S "$@"\n')
        paused.chmod(0o755)
        with mock.patch.dict(self.lab.env, LIBGUESTFS_HV=str(paused)):
            status, reports = self.lab.update('panics', '--base', 'small2',
                                              '--timeout', '2')
        self.assertEqual(status, 1)
        self.assertIn('neither answered', reports['panics']['message'])
        self.assertEqual(list(self.lab.folder.glob('panics.updating')), [])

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
        self.assertEqual(self.intact,
                         {'conflict', 'opaque', 'lvm-snapshot', 'panics'})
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
