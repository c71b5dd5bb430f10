# SPDX-License-Identifier: GPL-2.0-or-later
"""Kill QEMU while its guest works on ext4, then check the file system."""

import base64
import os
import re
import struct
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get('HYBRID_BIN', TOP / 'build/bin'))
sys.path.insert(0, str(TOP / 'scripts/lib'))
os.environ['PATH'] += ':/usr/sbin:/sbin'

from guest import Guest, escape  # noqa: E402

FILES = 25
LINES = 20000

# One loop churns without syncing; the other says what it has made durable.
WORK = f'''
mkdir /work && cd /work && sync
while :; do cp -a /usr/bin churn; mv churn old; rm -r old; fstrim /; done &
n=0
while n=$((n + 1)); do
    seq $n $((n + {LINES})) >new && sync new && mv new $n && sync . || exit
    echo "durable $n."
done
'''


def run(*command):
    result = subprocess.run(command, text=True, check=False,
                            capture_output=True)
    if result.returncode:
        raise AssertionError(f'{command}: status {result.returncode}\n'
                             f'{result.stdout}{result.stderr}')
    return result.stdout


class KilledGuest(unittest.TestCase):
    def kill_at_work(self, image, console):
        script = base64.b64encode(WORK.encode()).decode()
        args = ['-drive', f'file={escape(image)},format=hybrid,if=virtio,'
                'discard=unmap,dirty-share=20', '-smbios', 'type=11,value='
                f'io.systemd.credential.binary:hybrid.run={script}']
        with Guest(BIN / 'qemu-system-x86_64', 'tcg', console, args) as guest:
            self.assertTrue(
                guest.wait(lambda: guest.printed(f'durable {FILES}.'), 1800),
                console.read_text(errors='replace'))
            guest.process.kill()
        return re.findall(r'durable (\d+)\.',
                          console.read_text(errors='replace'))

    def test_file_system_is_sound_and_has_what_was_synced(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        base, image, root = (folder / name
                             for name in ('base.raw', 'vm.hyb', 'root.raw'))
        run(TOP / 'scripts/make-guest', base)
        run(BIN / 'qemu-img', 'create', '-f', 'hybrid', '-b', base,
            '-F', 'raw', '-o', 'fast_file=vm.fast,fast_size=16M', image)
        durable = self.kill_at_work(image, folder / 'console')

        run(BIN / 'qemu-img', 'check', image)
        with base.open('rb') as disk:
            first_sector, = struct.unpack_from('<I', disk.read(512), 454)
        # e2fsck forgets an offset when it has replayed the journal.
        run(BIN / 'qemu-img', 'convert', '--image-opts',
            f'driver=raw,offset={first_sector * 512},file.driver=hybrid,'
            f'file.file.filename={escape(image)}', root)
        self.assertIn('needs_recovery', run('dumpe2fs', '-h', root))
        run('e2fsck', '-p', '-E', 'journal_only', root)
        run('e2fsck', '-fn', root)

        self.assertGreaterEqual(len(durable), FILES)
        for n in map(int, durable):
            self.assertTrue(
                run('debugfs', '-R', f'cat /work/{n}', root) ==
                ''.join(f'{line}\n' for line in range(n, n + LINES + 1)),
                f'/work/{n} is not what the guest synced')
