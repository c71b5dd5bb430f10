# SPDX-License-Identifier: GPL-2.0-or-later
"""A Debian guest that writes throughout, which the suite leaves out.

Run it with: tests/tap.py tests/tool slow_everyday.py
"""

import base64
import contextlib
import os
import re
import struct
import subprocess
import sys
from pathlib import Path

from test_restart import kill_all, kill_daemon
from toolcase import BIN, TOP, ToolCase

sys.path.insert(0, str(TOP / 'scripts/lib'))
os.environ['PATH'] += ':/usr/sbin:/sbin'

from guest import Guest  # noqa: E402

LINES = 20000
PATIENCE = 1800

# Most files are written past the guest's cache and not flushed, so that they
# are the disk's to keep.  The host ends the loop by writing to a second disk.
WORK = f'''
set -e
mkdir /work
cd /work
echo "cache: $(cat /sys/block/vda/queue/write_cache)."
while :; do cp -a /usr/sbin churn; rm -r churn; fstrim /; done &
n=0
until dd if=/dev/vdb bs=512 count=1 iflag=direct status=none | grep -q stop; do
    n=$((n + 1))
    seq $n $((n + {LINES})) |
        dd of=$n bs=32k iflag=fullblock oflag=direct status=none
    [ $((n % 8)) != 0 ] || sync $n
    echo "wrote $n."
done
kill $!
sync
echo 3 >/proc/sys/vm/drop_caches
for i in $(seq $n); do
    seq $i $((i + {LINES})) | cmp - $i
done
if dmesg | grep -E 'I/O error|EXT4-fs (error|warning)|is not a head'; then
    exit 1
fi
'''


def run(*command):
    return subprocess.run(command, check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def console():
    return Path('console').read_text(errors='replace')


def files_written():
    return len(re.findall(r'wrote \d+\.', console()))


class Everyday(ToolCase):
    def setUp(self):
        super().setUp()
        run(TOP / 'scripts/make-guest', 'debian.raw')
        self.tool('import', 'debian.raw', 'base.hyb', '--fast-dir', 'ssd')
        self.tool('clone', 'base.hyb', 'vm.hyb')
        Path('signal').write_bytes(bytes(512))

    def wait(self, guest, condition):
        guest.wait(lambda: condition() or guest.printed('hybrid-guest: exit'),
                   PATIENCE)
        self.assertTrue(condition(), console())

    def let_it_write(self, guest):
        goal = files_written() + 11
        self.wait(guest, lambda: files_written() >= goal)

    @contextlib.contextmanager
    def writing_guest(self, *disk):
        script = base64.b64encode(WORK.encode()).decode()
        args = [*disk, '-drive', 'file=signal,format=raw,if=none,id=signal',
                '-device', 'virtio-blk-pci,drive=signal', '-smbios',
                'type=11,value=io.systemd.credential.binary:'
                f'hybrid.run={script}']
        with Guest(BIN / 'qemu-system-x86_64', 'tcg', Path('console'),
                   args) as guest:
            self.let_it_write(guest)
            self.assertIn('cache: write back.', console())
            yield guest
            self.let_it_write(guest)
            with open('signal', 'r+b') as signal:
                signal.write(b'stop')
            self.wait(guest, lambda: guest.printed('hybrid-guest: exit 0'))
            self.assertTrue(
                guest.wait(lambda: 'SHUTDOWN' in guest.events, PATIENCE))

    def assert_intact(self):
        self.run_program('qemu-img', 'check', 'vm.hyb')
        with open('debian.raw', 'rb') as disk:
            first_sector, = struct.unpack_from('<I', disk.read(512), 454)
        self.run_program('qemu-img', 'convert', '--image-opts',
                         f'driver=raw,offset={first_sector * 512},'
                         'file.driver=hybrid,file.file.filename=vm.hyb',
                         'root')
        self.assertNotIn('needs_recovery', run('dumpe2fs', '-h', 'root'))
        run('e2fsck', '-fn', 'root')
        run('debugfs', '-R', 'rdump /work .', 'root')
        for n in range(1, files_written() + 1):
            self.assertTrue(
                Path(f'work/{n}').read_text() ==
                ''.join(f'{line}\n' for line in range(n, n + LINES + 1)),
                f'/work/{n} is not what the guest wrote')
        print(f'# {files_written()} files are intact')

    def test_snapshot_and_commit(self):
        with self.writing_guest(
                '-drive', 'file=vm.hyb,format=hybrid,if=none,id=disk,'
                'discard=unmap',
                '-device', 'virtio-blk-pci,drive=disk,bootindex=0') as guest:
            guest.qmp('blockdev-snapshot-sync', device='disk',
                      snapshot_file=str(self.folder / 'top.hyb'),
                      format='hybrid')
            self.let_it_write(guest)
            guest.qmp('block-commit', device='disk',
                      base=guest.qmp('query-block')[0]['inserted']['image']
                      ['backing-image']['filename'])
            self.wait(guest, lambda: 'BLOCK_JOB_READY' in guest.events)
            self.let_it_write(guest)
            guest.qmp('block-job-complete', device='disk')
            self.wait(guest, lambda: 'BLOCK_JOB_COMPLETED' in guest.events)
        self.assert_intact()

    def serve_through_kills(self, options, disk):
        server = self.serve('vm.hyb', *options, update=True)
        with self.writing_guest(*disk) as guest:
            for _ in range(5):
                kill_daemon(server)
                self.let_it_write(guest)
            for end in kill_all, subprocess.Popen.terminate:
                end(server)
                server = self.serve('vm.hyb', *options, update=True)
                self.let_it_write(guest)
        self.stop(server)
        self.assertEqual(os.listdir('run'), [])
        self.assert_intact()

    def test_nbd_through_kills(self):
        self.serve_through_kills([], [
            '-drive', 'driver=nbd,server.type=unix,server.path=run/vm.sock,'
            'reconnect-delay=600,if=none,id=disk,discard=unmap',
            '-device', 'virtio-blk-pci,drive=disk,bootindex=0'])

    def test_vhost_user_blk_through_kills(self):
        self.serve_through_kills(['--vhost-user-blk'], [
            '-object', 'memory-backend-memfd,id=ram,size=1G,share=on',
            '-machine', 'memory-backend=ram',
            '-chardev', 'socket,id=disk,path=run/vm.sock,reconnect-ms=1000',
            '-device',
            'vhost-user-blk-pci,chardev=disk,num-queues=1,bootindex=0'])
