# SPDX-License-Identifier: GPL-2.0-or-later
"""File systems that lack something, and files of other users."""

import os
import subprocess
from pathlib import Path
from unittest.mock import patch

from toolcase import TOP, MiB, ToolCase, noise


class Lacking(ToolCase):
    def lacking(self, features):
        library = self.folder / 'lacking.so'
        if not library.exists():
            subprocess.run(['cc', '-D_GNU_SOURCE', '-shared', '-fPIC', '-o',
                            library, TOP / 'tests/tool/lacking.c'], check=True)
        return patch.dict(os.environ, LD_PRELOAD=str(library), LACKS=features)

    def test_everything_works_without(self):
        Path('disk.raw').write_bytes(noise(MiB))
        for features in ('rename-flags', 'rename-flags hard-links modes '
                         'owners fallocate holes size folder-sync'):
            with self.lacking(features):
                self.tool('import', 'disk.raw', 'base.hyb', '--fast-dir=ssd')
                self.assertEqual(
                    self.json('clone', 'base.hyb', 'vm.hyb')['fast-size'],
                    256 * MiB)
                self.scatter(count=1)
                data = self.contents()
                for args in ('copy vm.hyb new.hyb', 'writeback new.hyb',
                             'compact new.hyb', 'seal new.hyb', 'gc ssd',
                             'verify new.hyb', 'status vm.hyb -o out'):
                    self.tool(*args.split())
                self.fails(1, 'exists', 'import', 'disk.raw', 'vm.hyb')
                self.assert_contents('new.hyb', data)
                self.tool('remove', '--force', 'vm.hyb', 'new.hyb', 'base.hyb')
            self.assertEqual(self.files(), ['disk.raw', 'lacking.so', 'out',
                                            'ssd/.qemu-hybrid-fast'])

    def test_without_locks_nothing_starts(self):
        self.clone()
        with self.lacking('locks'):
            before = self.files()
            for args in ('import null-co:// new', 'clone base.hyb new',
                         'copy vm.hyb new', 'seal vm.hyb', 'remove vm.hyb',
                         'writeback vm.hyb'):
                self.fails(1, 'locks', *args.split())
        self.assertEqual(self.files(), before)

    def test_a_tier_that_cannot_be_opened_is_not_given_up(self):
        self.create()
        self.scatter()
        data = self.contents()
        with self.lacking('access'):
            for args in ([], ['--give-up-data']):
                result = self.run_program('qemu-hybrid', 'salvage', '--json',
                                          'vm.hyb', *args, status=1)
                self.assertIn('Permission denied', result.stdout)
        with self.lacking('writing'):
            self.tool('salvage', 'vm.hyb', '--give-up-data')
        self.assert_contents('vm.hyb', data)

    def test_new_files_are_the_owners(self):
        owner = (1234, 5678) if os.geteuid() == 0 else (os.getuid(),
                                                        os.getgid())
        self.create()
        os.chown('vm.hyb', *owner)
        os.chmod('vm.hyb', 0o660)
        tier = self.json('copy', 'vm.hyb', 'new.hyb')['tiers']['fast']
        self.tool('seal', 'vm.hyb')
        for st in map(os.stat, ('vm.hyb', 'new.hyb', tier)):
            self.assertEqual((st.st_uid, st.st_gid, st.st_mode & 0o777),
                             (*owner, 0o660))
