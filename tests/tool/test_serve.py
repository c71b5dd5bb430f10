# SPDX-License-Identifier: GPL-2.0-or-later
"""serve, with clients up to the distribution's own QEMU."""

import os
import signal
import socket
import stat
import subprocess
from pathlib import Path
from xml.etree import ElementTree

from monitor import answers, qmp
from toolcase import KiB, MiB, TOP, ToolCase, noise, tiny_guest, wait_until

STOCK_QEMU = '/usr/bin/qemu-system-x86_64'
KNOCK = [205, 202, 207, 200, 203, 206, 201, 204]


class Serve(ToolCase):
    def boot_status(self):
        return self.status()['boot']

    def test_daemon_heeds_a_signal_just_before_it_sleeps(self):
        library = self.folder / 'early-signal.so'
        subprocess.run(['cc', '-D_GNU_SOURCE', '-shared', '-fPIC', '-o',
                        library, TOP / 'tests/tool/early-signal.c'],
                       check=True)
        daemon = self.start('qemu-storage-daemon',
                            env={'LD_PRELOAD': str(library)})
        self.assertEqual(daemon.wait(120), 0)

    def test_each_guest_that_connects_is_a_boot(self):
        self.create(base=noise(8 * MiB))
        server = self.serve('vm.hyb', '--clients', 2)
        self.assertFalse(self.boot_status()['recording'])
        for boots in (1, 2):
            guest = self.connect(server)
            wait_until(lambda: self.boot_status()['recording'])
            guest.pread(MiB, 4 * MiB)
            self.connect(server).shutdown()
            self.assertEqual(len(self.json('boot', 'end',
                                           'vm.hyb')['history']),
                             boots)
            guest.shutdown()
            wait_until(lambda: not self.status()['pending-bytes'])
        self.assertRegex(self.tool('status', 'vm.hyb'),
                         r'last +1 MiB +1 MiB +100%  command\n +last-1 .* 0%')

    def test_only_the_right_knock_ends_a_boot(self):
        self.create()
        guest = self.connect(self.serve('vm.hyb', '--no-boot-recording'))
        self.assertTrue(self.json('boot', 'begin', 'vm.hyb')['recording'])
        guest.pwrite(noise(8 * KiB), 202 * 4 * KiB)
        for block in sorted(KNOCK) + KNOCK[:-1] + KNOCK[-3:] + KNOCK[:3]:
            guest.pread(4 * KiB, block * 4 * KiB)
        for block in KNOCK:
            self.assertTrue(self.boot_status()['recording'])
            guest.pread(4 * KiB, 8 * MiB)
            guest.pread(4 * KiB, block * 4 * KiB)
        history = wait_until(lambda: self.boot_status()['history'])
        self.assertEqual(history[0]['reason'], 'command')

    def test_reboot_on_the_same_connection(self):
        self.create(base=noise(8 * MiB))
        server = self.serve('vm.hyb')
        guest = self.connect(server)

        def boot(*more):
            guest.pread(512, 0)
            for offset in (*range(7 * MiB, MiB, -128 * KiB), *more):
                guest.pread(64 * KiB, offset)
            self.assertTrue(self.boot_status()['recording'])
            self.json('boot', 'end', 'vm.hyb')
            wait_until(lambda: not self.status()['pending-bytes'])
            return self.boot_status()['history']

        first, = boot()
        for offset in range(0, 8 * MiB, MiB):
            guest.pread(MiB, offset)
        self.assertFalse(self.boot_status()['recording'], 'a backup')
        second, _ = boot(MiB)
        self.assertEqual(second['touched-bytes'],
                         first['touched-bytes'] + 64 * KiB)
        self.assertEqual(self.boot_status()['pinned-bytes'],
                         second['touched-bytes'])

    def test_boots_under_a_snapshot(self):
        self.create(base=noise(8 * MiB))
        server = self.serve('vm.hyb')
        monitor = server.exports[0]['qmp']
        qmp(monitor, 'blockdev-snapshot-sync', node_name='disk',
            snapshot_file=os.path.abspath('top.hyb'), format='hybrid',
            snapshot_node_name='top')
        guest = self.connect(server)
        for _ in range(2):
            guest.pread(512, 0)
            guest.pread(MiB, 4 * MiB)
            self.assertTrue(qmp(monitor, 'query-hybrid',
                                node_name='top')['boot']['recording'])
            qmp(monitor, 'hybrid-boot-end', node_name='top')

    def test_a_capped_boot_says_so(self):
        self.create(base=noise(8 * MiB))
        guest = self.connect(self.serve('vm.hyb', '-o', 'boot-max-size=1M'))
        guest.pread(2 * MiB, MiB)
        wait_until(lambda: self.boot_status()['history'])
        self.assertIn('size-cap, so only its start is counted',
                      self.tool('status', 'vm.hyb'))

    def test_looks_for_a_published_base_first(self):
        Path('disk.raw').write_bytes(noise(MiB))
        self.tool('import', 'disk.raw', 'base.hyb')
        self.tool('clone', 'base.hyb', 'vm.hyb')
        Path('base.hyb.successor').write_text('nonsense')
        server = self.serve('vm.hyb', update=True, stderr=subprocess.PIPE)
        self.assertEqual(self.connect(server).pread(512, 0), noise(MiB)[:512])
        self.stop(server)
        self.assertIn('publish again', server.stderr.read())

    def test_odd_names_and_several_images(self):
        names = ['a,b=c&<\'">.hyb', 'second.hyb']
        for name in names:
            self.create(name, None)
        server = self.serve(*names)
        for index, export in enumerate(server.exports):
            disk = ElementTree.fromstring(export['xml'])
            path = disk.find('source/host').get('socket')
            self.assertEqual(disk.find('target').get('dev'),
                             'vd' + 'ab'[index])
            self.assertEqual(stat.S_IMODE(os.stat(path).st_mode), 0o600)
            self.connect(server, index).pwrite(noise(512, index), 0)
        self.assertEqual(self.json('serve', '--xml', *names)['exports'],
                         server.exports)
        self.stop(server)
        self.assertEqual(os.listdir('run'), [])
        for index, name in enumerate(names):
            self.assertEqual(self.contents(name)[:512], noise(512, index))

    def test_colons_links_and_repeated_options(self):
        os.makedirs('deep/down')
        os.symlink('deep/down', 'link')
        self.create('./os:12.hyb', None)
        self.create('deep/other.hyb', None)
        server = self.serve('os:12.hyb', 'link/../other.hyb',
                            '-o', 'idle-ms=1', '-o', 'dirty-share=2')
        self.assertIn('idle-ms=1,dirty-share=2', subprocess.check_output(
            ['pgrep', '-aP', str(server.pid)], text=True))
        for index, name in enumerate(['./os:12.hyb', 'deep/other.hyb']):
            self.assertTrue(self.status(name)['live'])
            self.connect(server, index).pwrite(noise(512, index), 0)
        self.stop(server)
        for index, name in enumerate(['./os:12.hyb', 'deep/other.hyb']):
            self.assertEqual(self.contents(name)[:512], noise(512, index))

    def test_takes_only_an_abandoned_socket(self):
        self.create()
        os.mkdir('other')
        self.create('other/vm.hyb')
        Path('diary').write_text('mine')
        self.fails(1, 'Could not listen', 'serve', 'vm.hyb', '--socket',
                   'diary')
        self.assertEqual(Path('diary').read_text(), 'mine')
        self.fails(1, 'could not export', 'serve', 'vm.hyb', '-o',
                   'nonsense=1')

        first = self.serve('vm.hyb')
        self.fails(1, '--name', 'serve', 'other/vm.hyb')
        self.assertTrue(self.status()['live'])
        first.kill()
        wait_until(lambda: not self.status()['running'])
        wait_until(lambda: str(self.folder) not in
                   Path('/proc/net/unix').read_text(errors='replace'))
        self.connect(self.serve('vm.hyb')).flush()

    def test_one_daemon_dies_and_the_other_goes_on(self):
        self.create()
        self.create('second.hyb', None)
        server = self.serve('vm.hyb', 'second.hyb', stderr=subprocess.PIPE)
        children = subprocess.check_output(['pgrep', '-P', str(server.pid),
                                            '-f',
                                            'vm.hyb'])
        os.kill(int(children), signal.SIGKILL)
        self.assertIn('signal 9', server.stderr.readline())
        self.connect(server, 1).flush()
        self.stop(server, 1)

    def test_tells_systemd_when_it_is_ready(self):
        self.create()
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind('notify')
            systemd.settimeout(300)
            self.start('qemu-hybrid', 'serve', '-q', 'vm.hyb',
                       env=os.environ | {'NOTIFY_SOCKET': 'notify'})
            self.assertEqual(systemd.recv(100), b'READY=1')
        self.assertTrue(self.status()['live'])


class StockQemu(ToolCase):
    def boot_twice(self, *args):
        """The guest powers off, and is reset; its connection stays."""
        self.start(STOCK_QEMU, '-m', '512', '-display', 'none', '-serial',
                   'file:console', '-nic', 'none', '-no-shutdown', '-qmp',
                   'unix:qmp,server=on,wait=off', *args,
                   stdin=subprocess.DEVNULL)
        wait_until(lambda: answers('qmp'))
        for boots in 1, 2:
            if boots > 1:
                qmp('qmp', 'system_reset')
                wait_until(lambda: qmp('qmp', 'query-status')['status'] !=
                           'shutdown')
                qmp('qmp', 'cont')
            wait_until(lambda: qmp('qmp', 'query-status')['status'] ==
                       'shutdown')
            self.assertTrue(self.status()['boot']['recording'])
            history = self.json('boot', 'end', 'vm.hyb')['history']
            self.assertEqual([boot['touched-bytes'] for boot in history],
                             [2 * MiB] * boots)

    def test_vhost_user_blk(self):
        self.create(base=tiny_guest())
        self.serve('vm.hyb', '--vhost-user-blk')
        self.boot_twice(
            '-object', 'memory-backend-memfd,id=ram,size=512M,share=on',
            '-machine', 'memory-backend=ram',
            '-chardev', 'socket,id=disk,path=run/vm.sock',
            '-device', 'vhost-user-blk-pci,chardev=disk,num-queues=1')

    def test_nbd(self):
        self.create(base=tiny_guest())
        self.serve('vm.hyb')
        self.boot_twice('-drive',
                        'file=nbd:unix:run/vm.sock,format=raw,if=virtio')
