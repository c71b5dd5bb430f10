# SPDX-License-Identifier: GPL-2.0-or-later
"""copy and remove, and the files that they must leave alone."""

import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

from toolcase import BIN, BUSY, KiB, MiB, ToolCase, noise


class Copy(ToolCase):
    def test_copy_is_whole_and_on_its_own(self):
        for folder in ('ssd', 'other'):
            os.mkdir(folder)
        self.create(base=noise(8 * MiB), options=(
            'fast_file=ssd/vm.fast,fast_size=16M,warm_file=vm.warm,'
            'warm_size=8M,archive_file=vm.archive'))
        self.tool('pin', 'vm.hyb', '2M', '1M')
        self.scatter()
        data, before = self.contents(), self.files()

        tiers = self.json('copy', 'vm.hyb', 'other/new.hyb')['tiers']
        self.assertEqual({name: Path(path).parent.name
                          for name, path in tiers.items()},
                         {'fast': 'ssd', 'warm': 'other', 'archive': 'other'})
        for key in ('dirty-bytes', 'used-bytes', 'pinned-bytes'):
            self.assertEqual(self.tier('other/new.hyb')[key], self.tier()[key])
        self.assert_contents('other/new.hyb', data)
        self.run_program('qemu-img', 'check', 'other/new.hyb')

        self.fails(1, 'not the fast tier of this image',
                   'tier', 'move', 'other/new.hyb', 'fast', 'ssd/vm.fast')
        self.scatter('other/new.hyb', pattern=9)
        self.tool('remove', 'other/new.hyb')
        self.assertEqual(self.files(), before)
        self.assert_contents('vm.hyb', data)

    def test_copy_after_a_crash(self):
        self.create()
        self.run_program('qemu-io', 'vm.hyb', '-cwrite -P5 0 4k', '-cflush',
                         '-csigraise 9', status=-signal.SIGKILL)
        self.tool('copy', 'vm.hyb', 'new.hyb')
        self.assert_contents('new.hyb',
                             (b'\5' * 4 * KiB).ljust(32 * MiB, b'\0'))

    def test_copy_of_a_sealed_base(self):
        Path('disk.raw').write_bytes(noise(MiB))
        self.tool('import', 'disk.raw', 'base.hyb')
        self.tool('clone', 'base.hyb', 'vm.hyb')
        self.tool('copy', 'base.hyb', 'second.hyb')
        os.replace('second.hyb', 'base.hyb')
        self.assert_contents('vm.hyb', noise(MiB))

    def test_failure_leaves_nothing_and_overwrites_nothing(self):
        self.create()
        self.scatter()
        before = self.files()
        self.fails(1, 'exists', 'copy', 'vm.hyb', 'vm.fast')
        self.fails(1, 'nowhere', 'copy', 'vm.hyb', 'new.hyb', '--tier-dir',
                   'nowhere')

        def limit_files():
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (64 * KiB, 64 * KiB))

        result = subprocess.run([BIN / 'qemu-hybrid', 'copy', 'vm.hyb',
                                 'new.hyb'],
                                preexec_fn=limit_files, capture_output=True,
                                check=False)
        self.assertIn(b'Could not write', result.stderr)
        self.assertEqual(self.files(), before)


class Remove(ToolCase):
    def test_takes_tiers_and_history_but_not_the_base(self):
        self.create(options='fast_file=old.fast,fast_size=4M')
        os.rename('vm.hyb', 'vm.hyb.previous')
        self.create(base=noise(MiB))
        before = self.files()
        self.assertEqual(len(self.json('remove', '-n', 'vm.hyb')['removed']),
                         4)
        self.assertEqual(self.files(), before)
        self.tool('remove', 'vm.hyb')
        self.assertEqual(self.files(), ['base.raw'])

    def test_a_named_file_that_is_not_the_tier(self):
        self.create('other.hyb', 'fast_file=other.fast,fast_size=4M')
        Path('diary').write_bytes(noise(MiB))
        for victim in ('diary', 'other.fast', 'other.hyb'):
            before = self.files()
            self.create()
            os.remove('vm.fast')
            os.symlink(victim, 'vm.fast')
            self.assertEqual(self.json('copy', 'vm.hyb', 'new.hyb')['tiers'],
                             {})
            self.assertEqual(self.json('remove', 'vm.hyb', 'new.hyb')['kept'],
                             [str(self.folder / 'vm.fast')])
            os.remove('vm.fast')
            self.assertEqual(self.files(), before)

    def test_a_plain_copy_does_not_take_the_tier_along(self):
        self.create()
        self.scatter()
        data = self.contents()
        shutil.copy('vm.hyb', 'copy.hyb')
        self.fails(1, '--force', 'remove', 'copy.hyb')
        self.tool('remove', '--force', 'copy.hyb')

        shutil.copy('vm.hyb', 'copy.hyb')
        os.rename('vm.hyb', 'moved.hyb')
        self.tool('remove', 'copy.hyb')
        os.link('moved.hyb', 'link.hyb')
        self.tool('remove', 'link.hyb')
        self.assert_contents('moved.hyb', data)

    def test_nor_does_sealing_a_plain_copy(self):
        self.create()
        self.scatter()
        data = self.contents()
        shutil.copy('vm.hyb', 'copy.hyb')
        os.rename('vm.hyb', 'moved.hyb')
        self.tool('seal', 'copy.hyb')
        self.assert_contents('moved.hyb', data)
        self.tool('seal', 'moved.hyb')
        self.assertEqual(self.files(), ['copy.hyb', 'moved.hyb'])

    def test_refusals(self):
        Path('disk.raw').write_bytes(noise(MiB))
        self.tool('import', 'disk.raw', 'base.hyb')
        self.tool('clone', 'base.hyb', 'vm.hyb')
        self.create('other.hyb')
        os.symlink('other.hyb', 'link')
        before = self.files()
        self.fails(1, 'sealed base', 'remove', 'base.hyb')
        self.fails(1, 'disk.raw', 'remove', '--force', 'disk.raw')
        self.fails(1, 'but a tier', 'remove', '--force', 'vm.fast')
        self.fails(1, 'symbolic link', 'remove', 'link')
        self.serve('vm.hyb')
        self.fails(BUSY, 'another process', 'remove', '--force', 'base.hyb')
        self.assertEqual(self.files(), before)
