# SPDX-License-Identifier: GPL-2.0-or-later
"""serve, and guests that outlive it or its daemon."""

import json
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from toolcase import BIN, KiB, MiB, ToolCase, noise, wait_until
from virtio import BLOCK, READ, WRITE, VirtioGuest

CHANGED = 'as the disk that process'


def daemons(server):
    children = Path(f'/proc/{server.pid}/task/{server.pid}/children')
    return [int(pid) for pid in children.read_text().split()]


def kill_daemon(server):
    """Returns once there is a new one."""
    old, = daemons(server)
    os.kill(old, signal.SIGKILL)
    wait_until(lambda: daemons(server) not in ([], [old]))


def kill_all(server):
    daemon, = daemons(server)
    os.kill(daemon, signal.SIGSTOP)     # or it would begin to close the image
    server.kill()
    os.kill(daemon, signal.SIGKILL)


def terminate_daemon(server):
    os.kill(*daemons(server), signal.SIGTERM)
    server.wait(300)


ENDINGS = [kill_all, subprocess.Popen.kill, subprocess.Popen.terminate,
           terminate_daemon]


class NbdGuest:
    """It never flushes unasked, and reconnects at its next request."""

    def __init__(self, case, path='run/vm.sock', *flags):
        self.case = case
        self.process = case.start(
            'qemu-io', '-t', 'writeback', *flags, '--image-opts',
            f'driver=nbd,server.type=unix,server.path={path},'
            'reconnect-delay=300', stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, text=True)
        case.addCleanup(self.process.kill)

    def do(self, command):
        print(command, file=self.process.stdin, flush=True)
        for line in self.process.stdout:
            self.case.assertNotIn('failed', line)
            if ' ops; ' in line:
                return
        self.case.fail('the guest has ended')

    def end(self):
        self.process.kill()
        self.process.wait()


class RestartCase(ToolCase):
    def guest(self, *args):
        guest = NbdGuest(self, *args)
        guest.do('read 0 4k')
        return guest


class Restarts(RestartCase):
    def test_guest_goes_on_whatever_has_ended(self):
        self.create()
        server = self.serve('vm.hyb')
        guest = self.guest()
        for n, end in enumerate([kill_daemon, *ENDINGS], 1):
            guest.do(f'write -P {n} {n * 64}k 64k')
            guest.do(f'write -P {n} {n * 2}M 2M')
            end(server)
            if end != kill_daemon:
                server = self.serve('vm.hyb')
            for old in range(1, n + 1):
                guest.do(f'read -P {old} {old * 64}k 64k')
                guest.do(f'read -P {old} {old * 2}M 2M')
        guest.end()
        self.stop(server)
        self.assertEqual(os.listdir('run'), [])

    def test_reconnect_is_no_boot(self):
        self.create(base=noise(MiB))
        server = self.serve('vm.hyb')
        guest = self.guest()
        self.assertTrue(self.status()['boot']['recording'])
        self.tool('boot', 'end', 'vm.hyb')
        for end in kill_daemon, kill_all:
            end(server)
            if end != kill_daemon:
                server = self.serve('vm.hyb')
            guest.do('read 0 4k')
            self.assertFalse(self.status()['boot']['recording'])
        guest.end()
        self.guest()
        self.assertTrue(self.status()['boot']['recording'])

    def test_changed_disk_is_refused_while_the_guest_lives(self):
        self.create(options=None)
        for n, end in enumerate(ENDINGS):
            server = self.serve('vm.hyb')
            guest = self.guest()
            end(server)

            # An idle guest sleeps through this one.
            self.stop(self.serve('vm.hyb'))
            self.scatter(pattern=n + 1)
            for _ in range(2):
                self.fails(1, f'{CHANGED} {guest.process.pid} ', 'serve',
                           'vm.hyb')
            guest.end()
        self.stop(self.serve('vm.hyb'))
        self.assertEqual(os.listdir('run'), [])

    def test_socket_gives_no_other_disk(self):
        self.create(options=None)
        self.create('other.hyb', None)
        shutil.copy('vm.hyb', 'old.hyb')
        os.symlink('.', 'link')
        other = self.serve('other.hyb')
        self.guest('run/other.sock')
        kill_all(other)
        server = self.serve('vm.hyb', '--socket', 'disk')
        self.guest('disk').do('write 0 4k')
        self.stop(server)
        self.fails(1, CHANGED, 'serve', 'other.hyb', '--socket', 'link/disk')

        # Nor one that was written through another socket, or was replaced.
        server = self.serve('vm.hyb')
        self.connect(server).pwrite(noise(512), 0)
        self.stop(server)
        self.fails(1, CHANGED, 'serve', 'vm.hyb', '--socket', 'disk')
        os.rename('old.hyb', 'vm.hyb')
        self.fails(1, CHANGED, 'serve', 'vm.hyb', '--socket', 'disk', '-o',
                   'resume-required=off')
        self.serve('vm.hyb', '--socket', 'disk', '--forget-guests')

    def test_reader_gets_no_changed_disk_either(self):
        self.create()
        server = self.serve('vm.hyb', '--read-only')
        guest = self.guest('run/vm.sock', '-r')
        kill_daemon(server)
        guest.do('read 0 4k')
        self.stop(server, 1)
        self.scatter()
        self.fails(1, CHANGED, 'serve', 'vm.hyb', '--read-only')

    def test_published_base_waits_for_the_guest_to_end(self):
        Path('disk.raw').write_bytes(noise(MiB))
        self.tool('import', 'disk.raw', 'base.hyb')
        self.tool('clone', 'base.hyb', 'vm.hyb')
        server = self.serve('vm.hyb')
        guest = self.guest()
        Path('base.hyb.successor').write_text('nonsense')
        kill_all(server)
        for is_gone in False, True:
            server = self.serve('vm.hyb', update=True, stderr=subprocess.PIPE)
            guest.end()
            self.stop(server)
            self.assertEqual('publish again' in server.stderr.read(), is_gone)

    def test_client_that_has_left_is_forgotten(self):
        self.create()
        server = self.serve('vm.hyb')
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect('run/vm.qmp')
            self.connect(server).shutdown()
            self.guest().end()
        kill_all(server)
        wait_until(lambda: not self.status()['running'])
        self.scatter()
        self.serve('vm.hyb')

    def test_second_guest_does_not_get_the_disk_of_the_first(self):
        self.create()
        server = self.serve('vm.hyb', stderr=subprocess.PIPE)
        first = self.guest()
        first.do('write -P 1 0 4k')
        second = NbdGuest(self)
        print('write -P 2 0 4k', file=second.process.stdin, flush=True)
        kill_daemon(server)
        self.assertIn('signal 9', server.stderr.readline())
        self.assertIn(f'kept for process {first.process.pid}',
                      server.stderr.readline())
        first.do('read -P 1 0 4k')
        kill_daemon(server)
        first.end()
        self.assertIn('wrote', second.process.stdout.readline())

    def test_waits_for_the_old_daemon(self):
        self.create()
        server = self.serve('vm.hyb')
        guest = self.guest()
        for n, end in enumerate([signal.SIGTERM, signal.SIGKILL], 1):
            guest.do(f'write -P {n} 0 4k')
            daemon, = daemons(server)
            os.kill(daemon, signal.SIGSTOP)
            try:
                server.send_signal(end)
                server = self.start('qemu-hybrid', 'serve', 'vm.hyb',
                                    stdout=subprocess.DEVNULL,
                                    stderr=subprocess.PIPE, text=True)
                self.assertIn('Waiting', server.stderr.readline())
            finally:
                os.kill(daemon, signal.SIGCONT)
            guest.do(f'read -P {n} 0 4k')

    def test_new_daemon_follows_a_rename_and_refuses_a_replacement(self):
        self.create(options=None)
        server = self.serve('vm.hyb', stderr=subprocess.PIPE)
        guest = self.guest()
        guest.do('write -P 1 0 4k')
        os.rename('vm.hyb', 'new.hyb')
        self.create(options=None)
        kill_daemon(server)
        guest.do('read -P 1 0 4k')
        os.rename('vm.hyb', 'new.hyb')
        os.kill(*daemons(server), signal.SIGKILL)
        self.assertEqual(server.wait(300), 1)
        self.assertIn('cannot resume', server.stderr.read())

    def test_files_of_ended_guests_do_not_pile_up(self):
        self.create()
        self.create('other.hyb', None)
        server = self.serve('vm.hyb')
        guest = self.guest()
        self.stop(server)
        self.stop(self.serve('other.hyb'))
        self.assertEqual(len(os.listdir('run')), 2)
        guest.end()
        self.stop(self.serve('other.hyb'))
        self.assertEqual(os.listdir('run'), [])

    def test_nohup(self):
        self.create()
        server = self.enterContext(subprocess.Popen(
            ['nohup', BIN / 'qemu-hybrid', 'serve', 'vm.hyb'],
            stdout=subprocess.PIPE, start_new_session=True))
        self.addCleanup(server.terminate)
        server.stdout.readline()
        before = daemons(server)
        os.killpg(server.pid, signal.SIGHUP)
        self.guest().do('write 0 4k')
        self.assertEqual(daemons(server), before)


class RequestsInFlight(ToolCase):
    """A read of the base hangs, and a later write overtakes it."""

    def setUp(self):
        super().setUp()
        self.data = noise(MiB)
        Path('base.raw').write_bytes(self.data)
        self.base = self.start(
            'qemu-storage-daemon', '--blockdev', json.dumps({
                'driver': 'file', 'node-name': 'base', 'filename': 'base.raw',
            }), '--nbd-server', 'addr.type=unix,addr.path=base',
            '--export', 'nbd,id=base,node-name=base', '--pidfile', 'pid')
        wait_until(Path('pid').exists)
        self.run_program('qemu-img', 'create', '-f', 'hybrid', '-F', 'raw',
                         '-b', f'nbd+unix:///base?socket={self.folder}/base',
                         'vm.hyb')
        self.server = self.serve('vm.hyb', '--vhost-user-blk')
        self.guest = VirtioGuest(self, 'run/vm.sock')
        self.guest.result(self.guest.submit(WRITE, 0, noise(BLOCK, 1)))
        self.base.send_signal(signal.SIGSTOP)
        self.addCleanup(self.base.send_signal, signal.SIGCONT)
        self.slow = self.guest.submit(READ, 512 * KiB)
        self.guest.result(self.guest.submit(WRITE, 0, noise(BLOCK, 2)))
        self.assertEqual(self.guest.completed(), [0, 2])

    def assert_each_is_done_once(self):
        self.base.send_signal(signal.SIGCONT)
        self.assertEqual(self.guest.result(self.guest.submit(READ, 0)),
                         noise(BLOCK, 2))
        wait_until(lambda: len(self.guest.completed()) >= 4)
        self.assertEqual(sorted(self.guest.completed()), [0, 1, 2, 3])
        self.assertEqual(self.guest.result(self.slow),
                         self.data[512 * KiB:][:BLOCK])

    def test_daemon_is_killed(self):
        kill_daemon(self.server)
        self.assert_each_is_done_once()

    def test_serve_is_killed_too(self):
        kill_all(self.server)
        self.base.send_signal(signal.SIGCONT)
        self.serve('vm.hyb', '--vhost-user-blk')
        self.assert_each_is_done_once()

    def test_guest_is_paused(self):
        # A pause may wait for the read, so it cannot be what ends the hang.
        with subprocess.Popen(['sh', '-c',
                               f'sleep 1; kill -CONT {self.base.pid}']):
            self.guest.machine.qmp('stop')
            self.guest.machine.qmp('cont')
        self.assert_each_is_done_once()

    def test_guest_knows_that_it_has_to_flush(self):
        self.assertTrue(self.guest.sees_write_cache())
