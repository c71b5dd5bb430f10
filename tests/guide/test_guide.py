# SPDX-License-Identifier: GPL-2.0-or-later
"""Follow docs/guide.md, with a test for each of its sections.

The blocks run as they stand, but for /hdd, /ssd, /backup and /run, which move
into a scratch folder.  What the guide asks for in words is done here.  The
guest is a boot sector before an ext4 partition; its files are written for it,
through the monitor of the QEMU that runs it.
"""

import functools
import json
import os
import random
import re
import shutil
import signal
import struct
import tempfile
import unittest
from pathlib import Path

from reader import PROMPT, TOP, Reader

BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build')).resolve()
BLOCK, MiB = 4096, 1 << 20
PARTITION, DISK = 2 * MiB, 18 * MiB
READY = '\x06\x06'
DAMAGED = 4


def boot_area():
    """A boot sector that reads all of this, says so, and waits."""
    code = bytes.fromhex(
        '31c0 8ed8'                 # ds = 0
        'be307c b442 cd13'          # read what the packet at 0x30 names
        '8306387c40'                # go on by 64 sectors,
        '813e387c0010 72ec'         # up to sector 4096
        'baf803 b006 ee ee'         # READY, on the serial port
        'f4 ebfd')                  # halt
    packet = bytes.fromhex('1000 4000 0000 0010')
    entry = struct.pack('<B3xB3xII', 0x80, 0x83, PARTITION // 512,
                        (DISK - PARTITION) // 512)
    sector = (code.ljust(0x30, b'\0') + packet).ljust(446, b'\0') + entry
    return (sector.ljust(510, b'\0') + b'\x55\xaa' +
            random.Random(0).randbytes(PARTITION - 512))


def section(title):
    """The test has to use up the section, and builds on those before it."""
    def decorate(test):
        @functools.wraps(test)
        def wrapper(self):
            if Guide.broken:
                self.skipTest('an earlier section failed')
            Guide.broken = True
            self.reader.section = title
            test(self)
            self.assertEqual(self.reader.left_in_section(), [], 'not run')
            Guide.broken = False
        return wrapper
    return decorate


class Guide(unittest.TestCase):
    broken = False

    @classmethod
    def setUpClass(cls):
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.reader = Reader(cls.folder)
        cls.addClassCleanup(cls.reader.close)
        cls.follow, cls.sh = cls.reader.follow, cls.reader.run
        cls.scripts, cls.running = {}, {}

    def boot(self, name, script=None):
        """Without a script, vm1's command starts this image."""
        script = script or self.scripts['vm1'].replace('vm1.hyb',
                                                       f'{name}.hyb')
        self.scripts[name] = script
        guest = self.running[name] = self.reader.start(script)
        guest.expect(READY)
        guest.type('\x01c')
        guest.expect(PROMPT)

    def shut_down(self, name):
        guest = self.running.pop(name)
        guest.type('quit\n')
        guest.wait()

    def disk(self, image):
        self.sh(f'qemu-img-hybrid convert -U {image} disk.raw')
        return (self.folder / 'disk.raw').read_bytes()

    def write_file(self, name, file):
        """The running guest makes /own/FILE, which holds its own name."""
        guest = self.running[name]
        old = self.disk(f'/hdd/{name}.hyb')
        (self.folder / 'data').write_text(file)
        self.sh(f"debugfs -w -f <(echo cd own; echo write data {file}) "
                f"'disk.raw?offset={PARTITION}'")
        new = (self.folder / 'disk.raw').read_bytes()
        for at in range(0, DISK, BLOCK):
            if old[at:at + BLOCK] != new[at:at + BLOCK]:
                (self.folder / 'data').write_bytes(new[at:at + BLOCK])
                guest.monitor(f'qemu-io virtio0 "write -s data {at} {BLOCK}"')
        guest.monitor('qemu-io virtio0 flush')

    def assert_files(self, image, *files):
        self.disk(image)
        out = self.folder / 'own'
        shutil.rmtree(out, ignore_errors=True)
        self.sh(f"debugfs -R 'rdump own .' 'disk.raw?offset={PARTITION}'\n"
                f"e2fsck -fn 'disk.raw?offset={PARTITION}'")
        self.assertEqual({path.name: path.read_text()
                          for path in out.iterdir()},
                         {file: file for file in files})

    def status(self, name):
        text = self.sh(f'qemu-hybrid status --json /hdd/{name}.hyb')
        return json.loads(text)['images'][0]

    def on_ssd(self, pattern):
        return list((self.folder / 'ssd').glob(pattern))

    def assert_has_tier(self, name):
        tier, = self.status(name)['tiers']
        self.assertEqual(tier['state'], 'active')
        self.assertEqual(Path(tier['file']).parent, self.folder / 'ssd')

    def end_boot(self, name):
        """Saves waiting for quiet; returns the share from fast storage."""
        self.sh(f'qemu-hybrid boot end /hdd/{name}.hyb')
        boot = self.status(name)['boot']['history'][0]
        return boot['fast-bytes'] / boot['read-bytes']

    @section('Install')
    def test_01_install(self):
        # The same files, without the package: tests/install covers that.
        self.reader.take('scripts/make-deb')
        self.sh(f"'{TOP}/scripts/install' --prefix \"$PWD/usr\" "
                f"--build-dir '{BUILD}'")

    @section('Import')
    def test_02_import(self):
        (self.folder / 'debian.raw').write_bytes(boot_area())
        self.sh(f'mkdir -p root/own root/etc; truncate -s {DISK} debian.raw\n'
                f'mkfs.ext4 -q -b {BLOCK} -d root -E offset={PARTITION} '
                f'debian.raw {(DISK - PARTITION) // BLOCK}\n'
                'qemu-img-hybrid convert -O qcow2 debian.raw debian.qcow2')
        self.follow('import')
        self.sh('qemu-hybrid verify /hdd/base.hyb\n'
                'qemu-img-hybrid compare debian.qcow2 /hdd/base.hyb')

    @section('Clone')
    def test_03_clone(self):
        self.follow('clone')
        for name in 'vm1', 'vm2':
            self.sh(f'qemu-img-hybrid compare debian.qcow2 /hdd/{name}.hyb')
            self.assertEqual(len(self.on_ssd(f'{name}-*.fast')), 1)

    @section('Boot')
    def test_04_boot(self):
        self.boot('vm1', self.reader.take('qemu-system-x86_64-hybrid'))
        self.assertLess(self.end_boot('vm1'), 0.6)
        self.assertTrue(self.on_ssd('shared-*'))
        self.write_file('vm1', 'one')

        self.running['serve'] = self.reader.start(self.reader.take('serve'))
        self.running['serve'].expect('</disk>')
        self.boot('vm2', self.reader.take('nbd:unix:'))
        self.assertGreater(self.end_boot('vm2'), 0.9)
        self.write_file('vm2', 'two')

    @section('See what it does')
    def test_05_see_what_it_does(self):
        def headings(text):
            return re.findall(r'\b[A-Z]{4,}\b', text.replace(
                str(self.folder), ''))

        shown = self.follow('status')
        self.assertIn('running', shown)
        self.assertEqual(headings(self.reader.take('TIER')), headings(shown))
        self.follow('map')
        self.assertIn('</svg>', (self.folder / 'vm1.svg').read_text())
        self.follow('profile')

    @section('Snapshot')
    def test_06_snapshot(self):
        guest = self.running['vm1-new'] = self.running.pop('vm1')
        line = self.reader.localise(self.reader.take(PROMPT))
        self.assertNotIn('Error',
                         guest.monitor(line.removeprefix(PROMPT).strip()))
        self.assert_has_tier('vm1-new')
        self.write_file('vm1-new', 'kept')

        # The backup of a running guest, which the next section gives in words
        self.sh('mkdir live; cp /hdd/base.hyb /hdd/vm1.hyb live/')
        self.assert_files('live/vm1.hyb', 'one')

        self.shut_down('vm1-new')
        self.follow('commit')
        self.assert_files('/hdd/vm1.hyb', 'one', 'kept')

        self.follow('create')
        self.boot('vm1-new')
        self.write_file('vm1-new', 'dropped')
        self.shut_down('vm1-new')
        self.assert_files('/hdd/vm1-new.hyb', 'one', 'kept', 'dropped')
        self.follow('remove')
        self.assert_files('/hdd/vm1.hyb', 'one', 'kept')
        self.assertEqual(self.on_ssd('vm1-new*'), [])

    @section('Back up')
    def test_07_back_up(self):
        self.follow('cp /hdd/')
        self.sh('mv /ssd away')
        self.assert_files('/backup/vm1.hyb', 'one', 'kept')
        self.sh('mv away /ssd')

        self.boot('vm1')
        self.write_file('vm1', 'mistake')
        self.shut_down('vm1')
        self.follow('cp /backup/')
        self.assert_files('/hdd/vm1.hyb', 'one', 'kept')
        self.assert_has_tier('vm1')
        self.assertEqual(len(self.on_ssd('vm1*')), 1)

    @section('Update')
    def test_08_update(self):
        self.boot('base-v2', self.reader.take('clone'))
        self.write_file('base-v2', 'patch')
        self.shut_down('base-v2')
        self.shut_down('vm2')
        self.running['serve'].process.send_signal(signal.SIGINT)
        self.running.pop('serve').wait()

        self.follow('--base')
        self.assert_files('/hdd/vm1.hyb', 'one', 'kept', 'patch')
        self.assert_files('/hdd/vm2.hyb', 'two', 'patch')
        self.follow('--rollback')
        self.assert_files('/hdd/vm2.hyb', 'two')

    @section('Lose an SSD')
    def test_09_lose_an_ssd(self):
        self.boot('vm1')
        self.write_file('vm1', 'home')
        self.sh('qemu-hybrid writeback /hdd/vm1.hyb')
        self.running['vm1'].monitor('qemu-io virtio0 "write -f 1M 4k"')
        self.running.pop('vm1').close()
        self.sh('rm -r /ssd; mkdir /ssd')

        self.assert_files('/hdd/vm2.hyb', 'two')
        self.follow('warm')
        self.assert_has_tier('vm2')
        self.assert_files('/hdd/vm2.hyb', 'two')

        self.assertIn('needs its fast tier', self.sh(self.scripts['vm1'], 1))
        self.assertIn('back to 2', self.follow('salvage', DAMAGED))
        self.follow('--give-up-data')
        self.assert_has_tier('vm1')
        self.assert_files('/hdd/vm1.hyb', 'one', 'kept', 'patch', 'home')
        self.boot('vm1')
        self.assertGreater(self.end_boot('vm1'), 0.9)
        self.shut_down('vm1')

    @section(None)
    def test_10_no_block_is_left(self):
        self.assertEqual(self.reader.unread, [])
