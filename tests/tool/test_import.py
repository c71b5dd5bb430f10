# SPDX-License-Identifier: GPL-2.0-or-later
"""What import reads, what it needs, and what it leaves."""

import os
import signal
import subprocess
from pathlib import Path

from toolcase import BIN, MiB, ToolCase, noise, wait_until

REFERRING = (('qcow2', 'backing_file=private,backing_fmt=raw'),
             ('hybrid', 'backing_file=private,backing_fmt=raw'),
             ('qed', 'backing_file=private,backing_fmt=raw'),
             ('qcow2', 'data_file=private,data_file_raw=on'),
             ('hybrid', 'fast_file=private,fast_size=4M'),
             ('vmdk', 'subformat=monolithicFlat'))


class Import(ToolCase):
    def test_other_files_are_named_or_refused(self):
        for format_, options in REFERRING:
            with self.subTest(f'{format_} {options}'):
                other = Path('source-flat' if format_ == 'vmdk' else 'private')
                other.write_bytes(bytes(MiB))
                self.run_program('qemu-img', 'create', '-f', format_, '-o',
                                 options, 'source', '1M')
                self.fails(0, f"{other}', which the source names", 'import',
                           '-q', 'source', 'base.hyb')
                os.remove('base.hyb')
                named, = self.json('import', 'source',
                                   'base.hyb')['other-files']
                self.assertTrue(other.samefile(named))
                os.remove('base.hyb')

                # Whoever opened this would wait for ever.
                other.unlink()
                os.mkfifo(other)
                for args in ([], ['-f', format_]):
                    self.fails(1, 'is not trusted', 'import', '--untrusted',
                               *args, 'source', 'base.hyb')
                other.unlink()
                self.assertEqual(self.files(), ['source'])

    def test_an_untrusted_source_that_is_whole(self):
        Path('disk.raw').write_bytes(noise(MiB))
        first = self.json('import', 'disk.raw', 'first', '--fast-dir', 'ssd')
        for format_ in ('raw', 'qcow2', 'vmdk', 'hybrid'):
            self.run_program('qemu-img', 'convert', '-O', format_, 'disk.raw',
                             format_)
            self.assertEqual(self.json('import', '--untrusted', format_,
                                       f'{format_}.hyb')['content-id'],
                             first['content-id'])
        self.assertNotIn('fast-dir',
                         self.json('import', '--untrusted', 'first', 'second'))

    def import_into_8_mib(self, data):
        Path('disk.raw').write_bytes(data)
        os.makedirs('small', exist_ok=True)
        return subprocess.run(
            ['unshare', '-rm', 'sh', '-c', 'mount -t tmpfs -o size=8M x small '
             '&& "$0" import -p disk.raw small/base.hyb', BIN / 'qemu-hybrid'],
            capture_output=True, text=True, check=False)

    def test_room(self):
        result = self.import_into_8_mib(noise(16 * MiB))
        self.assertRegex(result.stderr, r'needs about 17(\.\d)? MiB.* free')
        self.assertNotIn('Compressing', result.stderr)
        result = self.import_into_8_mib(noise(8 * MiB) + b'x' * 56 * MiB)
        self.assertRegex(result.stderr, r'as much as [\d.]+ MiB.*No space')
        result = self.import_into_8_mib(noise(2 * MiB) + b'x' * 62 * MiB)
        self.assertEqual(result.returncode, 0, result.stderr)

    def start_endless_import(self):
        process = self.start(
            'qemu-hybrid', 'import', '-p', '-f', 'raw',
            'json:{"file": {"driver": "null-co", "size": 1099511627776, '
            '"read-zeroes": false, "latency-ns": 1000000}}', 'new.hyb',
            stderr=subprocess.DEVNULL)
        draft, = wait_until(lambda: list(Path().glob('*.part')))
        wait_until(lambda: draft.stat().st_size)
        return process, draft

    def test_what_a_kill_leaves_is_cleared(self):
        self.clone()
        for args in ('gc ssd', 'copy vm.hyb copy', 'import vm.hyb new.hyb'):
            process, draft = self.start_endless_import()
            self.assertEqual(self.json('gc', 'ssd')['cleared-bytes'], 0)
            process.send_signal(signal.SIGKILL)
            process.wait()
            self.assertTrue(self.json('gc', '-n', 'ssd')['cleared-bytes'])
            self.assertTrue(draft.exists())
            self.tool(*args.split())
            self.assertFalse(draft.exists())
