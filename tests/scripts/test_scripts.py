# SPDX-License-Identifier: GPL-2.0-or-later
"""The scripts that build and test: above all, that their checks can fail."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build'))
sys.path.insert(0, str(TOP / 'scripts/lib'))
from run_suites import summary, tally  # noqa: E402


class ScriptTest(unittest.TestCase):
    def setUp(self):
        self.dir = Path(tempfile.mkdtemp(prefix='hybrid, scripts '))
        self.addCleanup(shutil.rmtree, self.dir)

    def script(self, name, *args, status=0):
        result = subprocess.run([TOP / 'scripts' / name, *args], text=True,
                                stdout=subprocess.PIPE,
                                stderr=subprocess.STDOUT)
        self.assertEqual(result.returncode, status, result.stdout)
        return result.stdout


class Graft(ScriptTest):
    def setUp(self):
        super().setUp()
        record = BUILD / 'qemu-src/.hybrid-graft.json'
        originals = json.loads(record.read_text())['before']
        version = (BUILD / 'qemu-src/VERSION').read_text()
        for name, text in {**originals, 'VERSION': version}.items():
            (self.dir / name).parent.mkdir(parents=True, exist_ok=True)
            (self.dir / name).write_text(text)
        for name in ('include', 'qapi', 'tools'):
            (self.dir / name).mkdir(exist_ok=True)

    def contents(self):
        return {path: hash(path.read_bytes()) for path in self.dir.rglob('*')
                if path.is_file() and path.name != '.hybrid-graft.json' and
                '__pycache__' not in path.parts}

    def test_second_run_changes_nothing(self):
        self.script('graft', self.dir)
        first = self.contents()
        self.assertIn(self.dir / 'block/hybrid/meson.build', first)
        os.utime(self.dir / 'block.c', (1, 1))
        self.script('graft', self.dir)
        self.assertEqual(self.contents(), first)
        self.assertEqual((self.dir / 'block.c').stat().st_mtime, 1)

    def test_patch_that_left_the_series_is_undone(self):
        self.script('graft', self.dir)
        file = self.dir / 'tests/meson.build'
        plain = file.read_text()
        self.script('graft', '--develop', self.dir)
        self.assertNotEqual(file.read_text(), plain)
        self.script('graft', self.dir)
        self.assertEqual(file.read_text(), plain)

    def test_later_patch_is_kept(self):
        self.script('graft', self.dir)
        for name in ('block.c', 'meson.build', 'block/meson.build'):
            with open(self.dir / name, 'a') as file:
                file.write('# a patch\n')
        patched = self.contents()
        self.script('graft', self.dir)
        self.assertEqual(self.contents(), patched)

    def test_failed_patch_leaves_tree_alone(self):
        (self.dir / 'block.c').write_text('')
        before = self.contents()
        self.assertIn('block.c', self.script('graft', self.dir, status=1))
        self.assertEqual(self.contents(), before)


class Lint(ScriptTest):
    def test_each_linter_complains(self):
        files = {'a.c': 'int f(void)\n{\n\tint *p = 0;\n    return *p;\n}\n',
                 'b.sh': '#!/bin/sh\nrm $1\n',
                 'c.py': 'import os\n\n\ndef f(x):\n    return x\n'}
        for name, text in files.items():
            (self.dir / name).write_text(text)
        output = self.script('lint', self.dir, status=1)
        for complaint in ('never use tabs', 'NullDereference', 'SC2086',
                          'F401', 'no-untyped-def'):
            self.assertIn(complaint, output)


class Tally(unittest.TestCase):
    def test_counts(self):
        counts, _ = tally('ok a\nok b # SKIP\nnot ok c\nokay\nok d\n', 1)
        self.assertEqual(summary(counts), '2 passed, 1 failed, 1 skipped')

    def test_silent_failures(self):
        for output, status in (('ok a\n', 1), ('', 0), ('1..2\nok a\n', 0)):
            with self.subTest(output=output):
                self.assertEqual(tally(output, status)[0]['failed'], 1)


class MakeGuest(ScriptTest):
    def test_existing_file_is_kept(self):
        disk = self.dir / 'disk.raw'
        disk.write_text('data')
        self.assertIn('exists', self.script('make-guest', disk, status=1))
        self.assertEqual(disk.read_text(), 'data')


class Programs(ScriptTest):
    def program(self, name, *args, **kwargs):
        return subprocess.run([BUILD / 'bin' / name, *args], cwd=self.dir,
                              check=True, text=True, stdout=subprocess.PIPE,
                              **kwargs).stdout

    def test_formats_that_people_bring(self):
        (self.dir / 'in').write_bytes(os.urandom(1 << 20))
        for name in ('qcow2', 'vmdk', 'vdi', 'vhdx', 'vpc', 'qed'):
            with self.subTest(name):
                self.program('qemu-img', 'convert', '-O', name, 'in', name)
                self.program('qemu-img', 'compare', '-F', name, 'in', name)

    def test_firmware_network_and_vnc(self):
        output = self.program(
            'qemu-system-x86_64', '-S', '-monitor', 'stdio', '-k', 'de',
            '-nic', 'user,model=virtio-net-pci', '-vnc', 'unix:vnc',
            input='info roms\ninfo network\ninfo vnc\nquit\n')
        for text in ('bios-256k.bin', 'type=user', 'Server: '):
            self.assertIn(text, output)


class Watchdog(ScriptTest):
    def test_hung_test_is_named_and_the_rest_go_on(self):
        result = subprocess.run(
            [sys.executable, TOP / 'scripts/lib/watchdog.py', '1',
             'sh', '-c', 'sleep 1000; echo next; exit 3'],
            capture_output=True, text=True, timeout=300)
        self.assertEqual(result.returncode, 3)
        self.assertRegex(result.stdout, r'^# hung: sleep 1000\n(#.*\n)*next')
