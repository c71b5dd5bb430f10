# SPDX-License-Identifier: GPL-2.0-or-later
"""What `meson install` and the Debian package put where, and that it works."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build'))
COMPLETION = 'share/bash-completion/completions/qemu-hybrid'
sys.path.append(str(TOP / 'tests/tool'))
from toolcase import tiny_guest  # noqa: E402


def run(*command, **options):
    result = subprocess.run(command, text=True, capture_output=True,
                            check=False,
                            **options)
    if result.returncode:
        raise AssertionError(f'{command}:\n{result.stdout}{result.stderr}')
    return result.stdout + result.stderr


class Installed:
    """The cases for any way to fill `root`, and `prefix` in it."""

    @classmethod
    def setUpClass(cls):
        folder = tempfile.TemporaryDirectory()
        cls.addClassCleanup(folder.cleanup)
        cls.folder = Path(folder.name)
        cls.folder.chmod(0o755)
        cls.root = cls.folder / 'root'
        cls.install()
        cls.path = f'{cls.prefix}/bin:/usr/bin:/bin'

    def test_main_job_as_an_ordinary_user(self):
        job = self.folder / 'job'
        job.mkdir()
        (job / 'guest.raw').write_bytes(tiny_guest())
        shutil.copy(TOP / 'tests/install/main-job', job)
        user = {}
        if os.getuid() == 0:
            user = {'user': 'nobody', 'group': 'nogroup', 'extra_groups': []}
            for path in (job, *job.iterdir()):
                shutil.chown(path, 'nobody')
        self.assertIn('100% of boot 2',
                      run('sh', 'main-job', 'guest.raw', cwd=job, timeout=600,
                          env={'PATH': self.path, 'HOME': str(job)}, **user))

    def test_no_name_is_the_distributions(self):
        for path in self.root.rglob('*'):
            if not path.is_dir():
                self.assertIn('hybrid', str(path.relative_to(self.root)))
                self.assertIn(self.root, path.resolve(strict=True).parents)


class Meson(Installed, unittest.TestCase):
    @classmethod
    def install(cls):
        cache = Path(os.environ.get('XDG_CACHE_HOME', Path.home() / '.cache'))
        run('/usr/bin/python3', '-m', 'mesonbuild.mesonmain', 'install', '-C',
            BUILD, '--no-rebuild', '--destdir', cls.root,
            env=os.environ | {'PYTHONPATH': str(cache / 'qemu-hybrid/meson')})
        cls.prefix = cls.root / 'usr/local'

    def complete(self, line):
        words = line.split(' ')
        script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))\n'
                  '_qemu_hybrid "$1" "${@: -1}" "${@: -2:1}"\n'
                  'echo "${COMPREPLY[@]}"')
        return run('bash', '-c', script,
                   self.prefix / COMPLETION,
                   'qemu-hybrid', *words, env={'PATH': self.path}).split()

    def test_completion(self):
        for line, expected in {
            'sta': ['status'],
            'status --p': ['--prometheus', '--progress'],
            'status --w': ['--watch'],
            'update --dry': ['--dry-run'],
            'update --prefer ': ['guest', 'base'],
            'tier --qmp x --json re': ['resize', 'remove'],
            'tier add vm.hyb f': ['fast'],
            'tier add ': [],
        }.items():
            self.assertEqual(self.complete(line), expected, line)

    def test_each_command_has_a_man_page_with_all_its_options(self):
        commands = self.complete('')
        self.assertIn('serve', commands)
        for command in commands:
            page = run('groff', '-man', '-ww', '-Tascii', '-P-cbou', '-rHY=0',
                       self.prefix / f'share/man/man1/qemu-hybrid-{command}.1')
            self.assertNotIn('warning', page.replace('and warnings', ''))
            self.assertRegex(page,
                             r'EXAMPLES\n(.*\n)*? +qemu-hybrid ' + command)
            for option in self.complete(f'{command} --'):
                self.assertRegex(page, re.escape(option) + r'\b')


class Package(Installed, unittest.TestCase):
    @classmethod
    def install(cls):
        quick = {'HYBRID_NO_BUILD': '1', 'DPKG_DEB_COMPRESSOR_TYPE': 'none'}
        cls.package = run(TOP / 'scripts/make-deb', cls.folder,
                          env=os.environ | quick).split()[-1]
        run('dpkg-deb', '--extract', cls.package, cls.root)
        cls.prefix = cls.root / 'usr'

    def test_names_what_it_needs(self):
        depends = run('dpkg-deb', '--field', self.package, 'Depends')
        for package in ('libzstd1', 'libglib2.0-0', 'python3', 'seabios'):
            self.assertIn(package, depends)

    def test_units_are_valid(self):
        unit = self.prefix / 'lib/systemd/system/qemu-hybrid-serve@.service'
        here = self.folder / 'qemu-hybrid-serve@vm1.service'
        here.write_text(unit.read_text().replace('=/usr/', f'={self.prefix}/'))
        self.assertEqual(
            run('systemd-analyze', 'verify', '--man=no',
                '--recursive-errors=no',
                here,
                self.prefix / 'share/qemu-hybrid/hybrid-boot-done.service'),
            '')
