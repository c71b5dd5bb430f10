# SPDX-License-Identifier: GPL-2.0-or-later
"""Switching, rolling back, publishing and refusing; no appliance is needed."""

import errno
import json
import os
import shutil
import tempfile
import unittest
from itertools import count
from unittest import mock

from hybrid_update import images, publish, switch
from hybrid_update.bases import Cache, Contents
from hybrid_update.errors import InUse
from hybrid_update.files import beside
from hybrid_update.partitions import Disk
from lab import Lab

KILLED = 9


def killed_at(step, work):
    """Runs `work` in a process that dies before its nth change of a name."""
    if pid := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert status in (0, KILLED)
        return status == KILLED
    calls = count()

    def mortal(function):
        def call(*args, **kwargs):
            if next(calls) == step:
                os._exit(KILLED)
            return function(*args, **kwargs)
        return call

    for name in ('rename', 'link', 'unlink'):
        setattr(os, name, mortal(getattr(os, name)))
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


class Switch(unittest.TestCase):
    def setUp(self):
        lab = self.lab = Lab(self.enterContext(tempfile.TemporaryDirectory()))
        lab.run('qemu-img', 'create', 'disk.raw', '64M')
        lab.import_raw('disk.raw', 'v1')
        for old, new, mark in (('v1', 'v2', 2), ('v2', 'v3', 3)):
            lab.clone(old, new)
            self.write(new, mark)
            lab.seal(new)
        lab.clone('v1', 'vm')
        self.write('vm', 10)
        self.vm = lab / 'vm'

    def write(self, name, mark):
        self.lab.run('qemu-io', '-c', f'write -P {mark} 0 4k',
                     name)

    def mark(self, name):
        text = self.lab.run('qemu-io', '-r', '-c', 'read -v 0 1',
                            name)
        return int(text.split()[1], 16)

    def build(self, base, mark):
        guest, path = self.lab.info('vm'), beside(self.vm, switch.NEXT)
        images.create_successor(guest, self.lab.info(base), path)
        self.write(path, mark)
        images.finish_successor(guest, path)

    def replace(self):
        switch.replace(self.vm, beside(self.vm, switch.NEXT), switch.PREVIOUS)
        images.record_name(self.vm)
        switch.clean_up(self.vm)

    def snapshot(self, below, name, format_='hybrid'):
        self.lab.run('qemu-img', 'create', '-f', format_, '-b', below, '-F',
                     'hybrid', self.lab / name)

    def update(self, base, mark):
        self.build(base, mark)
        self.replace()

    def refusal(self, *args, status=1):
        result = self.lab.tool('update', *args)
        self.assertEqual(result.returncode, status, result.stderr)
        return result.stderr

    def test_epochs_stay_on_or_off(self):
        self.update('v2', 11)
        self.assertTrue(self.lab.info('vm').details['epochs'])
        self.lab.run('qemu-img', 'amend', '-o', 'epochs=off', 'vm')
        self.update('v3', 12)
        self.assertFalse(self.lab.info('vm').details['epochs'])

    def test_nor_does_a_kill_without_hard_links_break_any(self):
        with mock.patch('os.link', side_effect=OSError(errno.EPERM, 'no')):
            self.test_a_kill_at_any_step_leaves_whole_images()

    def test_a_kill_at_any_step_leaves_whole_images(self):
        self.update('v2', 11)
        previous, current = 10, 11
        for step in count():
            self.build('v3', 20 + step)
            killed = killed_at(step, self.replace)
            switch.locate(self.vm)
            if self.mark('vm') != current:
                previous, current = current, 20 + step
            self.assertEqual(self.mark('vm'), current)
            switch.clean_up(self.vm)
            self.assertEqual(self.mark('vm.previous'), previous)
            self.assertEqual({p.name for p in self.lab.folder.glob('vm*')},
                             {'vm', 'vm.previous'})
            self.assertEqual(len(list(self.lab.folder.glob('ssd/vm*'))), 2)
            if not killed:
                break
        self.assertGreater(step, 2)

    def test_rollback_goes_back_and_stays_there(self):
        self.assertIn('no ', self.refusal('vm', '--rollback'))
        publish.publish(self.lab.info('v1'), self.lab.info('v2'))
        self.update('v2', 11)
        self.assertEqual(self.lab.update('vm', '--rollback')[0], 0)
        self.assertEqual((self.mark('vm'), self.mark('vm.undone')), (10, 11))
        status, reports = self.lab.update('vm', '--published')
        self.assertEqual((status, reports['vm']['status']), (0, 'held'))

    def test_the_new_tier_knows_the_images_final_name(self):
        self.update('v2', 11)
        found = self.lab.run('qemu-hybrid', 'gc', '--json', 'ssd')
        self.assertEqual(json.loads(found)['orphaned-tiers'], [])
        tier, = self.lab.info('vm').tier_files
        self.assertNotIn(b'vm.updating', tier.read_bytes()[:65536])

    def test_a_layer_below_another_is_left_alone(self):
        self.update('v2', 11)
        (self.lab / 'alias').symlink_to('vm')
        for below, format_ in (('vm', 'hybrid'), ('alias', 'qcow2'),
                               ('vm.previous', 'hybrid')):
            self.snapshot(below, 'top:1', format_)
            for goal in (['--base', 'v3'], ['--rollback']):
                self.assertRegex(self.refusal('vm', *goal), "top:1'? stands")
            (self.lab / 'top:1').unlink()
        self.lab.run('qemu-img', 'create', '-f', 'qcow2', '-u', '-F', 'raw',
                     '-b', 'nbd+unix:///?socket=/run/vm.sock', 'top', '64M')
        self.assertIn('top stands on', self.refusal('vm', '--base', 'v3'))
        self.assertEqual((self.mark('vm'), self.mark('vm.previous')), (11, 10))

    def test_so_is_one_below_a_snapshot_to_which_a_tier_leads(self):
        (self.lab / 'far').mkdir()
        self.lab.run('qemu-img', 'create', '-f', 'hybrid', '-b', self.vm, '-F',
                     'hybrid', '-o', f"fast_file={self.lab / 'ssd/top'},"
                     'fast_size=16M', 'far/top')
        self.assertIn("far/top' stands on", self.refusal('vm', '--base', 'v2'))

    def test_so_is_one_that_is_open_below_a_snapshot_elsewhere(self):
        self.build('v2', 11)
        (self.lab / 'far').mkdir()
        self.snapshot(self.vm, 'far/top')
        server = images.serve(self.lab / 'far/top', 'hybrid', self.lab / 's')
        self.addCleanup(server.stop)
        self.assertRaises(InUse, self.replace)
        self.assertIn('below a snapshot',
                      self.refusal('vm', '--base', 'v2', status=3))
        self.assertEqual(self.mark('vm'), 10)

    def test_the_successor_of_a_snapshot_has_the_chains_tiers(self):
        self.snapshot('vm', 'top')
        top = self.lab.info('top')
        images.create_successor(top, self.lab.info('v2'), self.lab / 'next')
        self.assertEqual([t['size'] for t in self.lab.info('next').tiers],
                         [self.lab.info('vm').tiers[0]['size']])
        self.assertIn('only a rollback needs vm', images.left_behind(top)[0])

    def test_access_rights_carry_over(self):
        self.vm.chmod(0o660)
        self.lab.info('vm').tier_files[0].chmod(0o640)
        self.update('v2', 11)
        self.assertEqual([path.stat().st_mode & 0o777 for path in (
            self.vm, *self.lab.info('vm').tier_files)], [0o660, 0o640])

    def test_a_copy_does_not_take_the_live_tier_with_it(self):
        shutil.copy(self.vm, beside(self.vm, switch.NEXT))
        switch.clean_up(self.vm)
        self.assertTrue(self.lab.info('vm').tier_files[0].exists())
        self.assertEqual(self.mark('vm'), 10)

    def test_nor_the_tier_of_an_image_that_has_moved(self):
        self.lab.clone('v1', 'other')
        self.write('other', 11)
        shutil.copy(self.lab / 'other', beside(self.vm, switch.NEXT))
        os.rename(self.lab / 'other', self.lab / 'moved')
        switch.clean_up(self.vm)
        self.assertEqual(self.mark('moved'), 11)

    def test_a_file_that_is_only_named_as_a_tier_is_left_alone(self):
        self.update('v2', 11)
        tier, = self.lab.info('vm.previous').tier_files
        tier.write_text('somebody else')
        self.update('v3', 12)
        self.assertEqual(tier.read_text(), 'somebody else')

    def test_a_running_guest_is_refused(self):
        self.update('v2', 11)
        server = images.serve(self.vm, 'hybrid', self.lab / 'vm.sock')
        self.addCleanup(server.stop)
        for goal in (['--base', 'v3'], ['--rollback']):
            self.assertIn('in use', self.refusal('vm', *goal, status=3))

    def test_a_guest_cannot_start_during_its_update(self):
        view = images.View(self.lab.info('vm'), self.lab / 'vm.sock')
        self.addCleanup(view.close)
        with self.assertRaisesRegex(AssertionError, 'lock'):
            self.write('vm', 1)

    def test_writes_and_zeroes_are_changes_but_growth_is_not(self):
        self.lab.run('qemu-img', 'resize', 'vm', '128M')
        self.lab.run('qemu-io', '-c', 'write -zu 1M 1M', '-c', 'write 99M 4k',
                     'vm')
        view = images.View(self.lab.info('vm'), self.lab / 'vm.sock')
        self.addCleanup(view.close)
        written = view.written_over(self.lab.info('v1'))
        for offset in (0, 1 << 20, 99 << 20):
            self.assertTrue(written.within(offset, offset + 1), offset)
        self.assertFalse(written.within(2 << 20, 99 << 20))

    def test_two_updates_of_one_guest_exclude_each_other(self):
        with switch.exclusive(self.vm, wait=False):
            self.assertIn('in progress',
                          self.refusal('vm', '--base', 'v2', status=3))

    def test_wrong_images_are_refused(self):
        self.lab.clone('v1', 'open')
        for args, why in ((('vm', '--base', 'open'), 'seal it first'),
                          (('v2', '--base', 'v3'), 'it is sealed'),
                          (('disk.raw', '--base', 'v2'), 'raw image'),
                          (('absent', '--base', 'v2'), 'No such file'),
                          (('vm', '--base', 'absent'), 'No such file')):
            self.assertIn(why, self.refusal(*args))

    def test_nothing_to_do(self):
        for goal in (['--published'], ['--base', 'v1']):
            status, reports = self.lab.update('vm', *goal)
            self.assertEqual((status, reports['vm']['status']), (0, 'current'))

    def test_published_versions_form_a_chain(self):
        v1, v2, v3 = map(self.lab.info, ('v1', 'v2', 'v3'))
        self.assertEqual(publish.predecessor(v3).path, v2.path)
        publish.publish(v1, v2)
        publish.publish(v2, v3)
        self.assertEqual(publish.newest(v1).identity, v3.identity)
        for older in ('v1', 'v2'):
            self.assertIn('replaced by it', self.lab.tool(
                'publish', older, '--replaces', 'v3').stderr)
        self.assertEqual(
            self.lab.tool('publish', 'v3', '--withdraw').returncode, 0)
        self.assertEqual(publish.newest(v1).identity, v2.identity)

        os.rename(self.lab / 'v2', self.lab / 'elsewhere')
        shutil.copy(self.lab / 'v1', self.lab / 'v2')
        status, reports = self.lab.update('vm', '--published')
        self.assertEqual(status, 0)
        self.assertIn('not the image that was published',
                      reports['vm']['message'])

    def test_bases_are_compared_by_range(self):
        v1, v2 = map(self.lab.info, ('v1', 'v2'))
        self.assertFalse(images.same_bytes(v1, v2, 0, 8192))
        self.assertTrue(images.same_bytes(v1, v2, 4096, 1 << 20))

    def test_descent_is_followed_through_listed_versions(self):
        cache = Cache(self.lab / 'listings')
        v2, v3 = (Contents(Disk(1, {}, []), {}, {}, p) for p in ('v1', 'v2'))
        self.assertFalse(cache.descends(v3, 'v1'))
        cache.put('v2', v2)
        self.assertTrue(cache.descends(v3, 'v1'))

    def test_a_damaged_listing_is_not_used(self):
        folder = self.lab / 'listings'
        contents = Contents(Disk(1, {}, []), {}, {})
        Cache(folder).put('id', contents)
        self.assertEqual(Cache(folder).get('id'), contents)
        file, = folder.iterdir()
        file.write_bytes(file.read_bytes()[:-1])
        self.assertIsNone(Cache(folder).get('id'))
