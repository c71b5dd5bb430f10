# SPDX-License-Identifier: GPL-2.0-or-later
"""One budget for a fast folder, and the command that shows it."""

import os
import random
import signal
import subprocess
from pathlib import Path

import nbd

from monitor import qmp
from toolcase import BIN, PAUSED, USAGE, KiB, MiB, ToolCase, noise, wait_until

SIZE, PIECE = 64 * MiB, 32 * KiB
DATA = noise(SIZE, 2)
ROLL = Path('ssd/.qemu-hybrid-pool')


def held(path):
    return os.stat(path).st_blocks * 512


def scattered(end, first=0):
    return random.sample(range(first, end, PIECE), (end - first) // PIECE)


class Pool(ToolCase):
    def setUp(self):
        super().setUp()
        random.seed(1)

    def clone(self, image='vm.hyb', *options):
        return super().clone(image, '--size', SIZE, *options)

    def daemon(self, image='vm.hyb'):
        """Returns its process, with a `client` and a `monitor`."""
        os.makedirs('run', exist_ok=True)
        stem = f'run/{Path(image).stem}'
        Path(f'{stem}.nbd').unlink(missing_ok=True)
        process = self.start(
            'qemu-storage-daemon', '--blockdev',
            f'driver=hybrid,node-name=disk,file.driver=file,'
            f'file.filename={image}',
            '--chardev', f'socket,id=qmp,path={stem}.qmp,server=on,wait=off',
            '--monitor', 'qmp',
            '--nbd-server', f'addr.type=unix,addr.path={stem}.nbd',
            '--export', 'nbd,id=e,node-name=disk,name=,writable=on')
        wait_until(Path(f'{stem}.nbd').exists)
        process.client, process.monitor = nbd.NBD(), f'{stem}.qmp'
        process.client.connect_unix(f'{stem}.nbd')
        return process

    def write(self, client, end, first=0):
        for offset in scattered(end, first):
            client.pwrite(DATA[offset:offset + PIECE], offset)
        client.flush()

    def read(self, client, end):
        for offset in scattered(end):
            self.assertTrue(client.pread(PIECE, offset) ==
                            DATA[offset:offset + PIECE])

    def filled(self, image='vm.hyb', end=32 * MiB):
        """A running guest with this much on its tier, and the tier's file."""
        tier = self.clone(image)
        guest = self.daemon(image)
        self.write(guest.client, end)
        self.assertGreater(held(tier), end * 0.9)
        return guest, tier

    def row(self, image='vm.hyb', *options):
        return next(row for row in self.json('pool', 'ssd', *options)['guests']
                    if row['image'] == str(self.folder / image))

    def keep_busy_until(self, guest, condition, end=MiB):
        wait_until(lambda: self.read(guest.client, end) or condition())

    def test_clones_and_their_layers_float_unless_sized(self):
        self.clone()
        self.clone('fixed.hyb', '--fast-size', '8M')
        for below, floats in ('vm.hyb', True), ('fixed.hyb', False):
            self.create(f'on-{below}', f'backing_file={below},'
                        'backing_fmt=hybrid', size=SIZE)
            for image in below, f'on-{below}':
                self.assertEqual(self.row(image)['floating'], floats)
        self.tool('tier', 'resize', 'vm.hyb', 'fast', '16M')
        self.tool('tier', 'resize', 'fixed.hyb', 'fast', 'auto')
        self.assertEqual(self.row()['granted-bytes'], 16 * MiB)
        self.assertFalse(self.row()['floating'])
        self.assertTrue(self.row('fixed.hyb')['floating'])
        self.create('outside.hyb')
        self.fails(1, 'needs a size', 'tier', 'resize', 'outside.hyb', 'fast',
                   'auto')

    def test_running_guest_follows_the_budget(self):
        guest, tier = self.filled()
        self.tool('pool', 'ssd', '--size', '16M')
        self.keep_busy_until(guest, lambda: held(tier) <= 16 * MiB)
        self.read(guest.client, 32 * MiB)
        self.tool('pool', 'ssd', '--size', 'auto')
        self.keep_busy_until(guest, lambda: held(tier) > 30 * MiB, 32 * MiB)
        self.assertEqual(self.tier()['state'], 'active')

    def test_size_given_by_hand_holds(self):
        tier = self.clone('fixed.hyb', '--fast-size', '24M')
        self.tool('pool', 'ssd', '--size', '16M')
        guest = self.daemon('fixed.hyb')
        self.write(guest.client, 32 * MiB)
        self.stop(guest)
        self.tool('pool', 'ssd', '--reclaim')
        self.assertTrue(20 * MiB < held(tier) <= 24 * MiB)

    def test_reuse_takes_room_from_a_writer_and_a_stopped_guest(self):
        stopped, stopped_tier = self.filled('stopped.hyb')
        self.stop(stopped)
        self.tool('pool', 'ssd', '--size', '64M')
        tier = self.clone()
        self.clone('writer.hyb')
        guest, writer = self.daemon(), self.daemon('writer.hyb')
        self.write(guest.client, 40 * MiB)

        def has_room():
            self.write(writer.client, 8 * MiB + (at := random.randrange(7) *
                                                 8 * MiB), at)
            return held(tier) > 40 * MiB and held(stopped_tier) < 16 * MiB

        self.keep_busy_until(guest, has_room, 40 * MiB)
        self.assertTrue(self.contents('stopped.hyb')[:32 * MiB] ==
                        DATA[:32 * MiB])
        self.assertEqual(self.tier('stopped.hyb')['state'], 'active')

    def test_stopped_guest_keeps_its_pins(self):
        guest, tier = self.filled()
        self.tool('pin', 'vm.hyb', '20M', '6M')
        self.stop(guest)
        self.tool('pool', 'ssd', '--size', '16M')
        self.assertLessEqual(held(tier), 16 * MiB)
        guest = self.daemon()
        guest.client.pread(6 * MiB, 20 * MiB)
        self.assertEqual(self.tier()['hit-bytes'], 6 * MiB)

    def test_pins_raise_a_tier(self):
        other, other_tier = self.filled('other.hyb', 40 * MiB)
        self.tool('pool', 'ssd', '--size', '48M')
        self.clone()
        guest = self.daemon()
        self.write(guest.client, 28 * MiB)
        self.tool('pin', 'vm.hyb', '0', '28M', '--no-wait')
        self.keep_busy_until(other, lambda: held(other_tier) < 12 * MiB,
                             40 * MiB)
        self.keep_busy_until(guest, lambda: self.tier()['used-bytes'] >=
                             28 * MiB, 28 * MiB)
        self.fails(1, 'their share', 'pin', 'vm.hyb', '0', '60M')

    def test_crashed_guest_keeps_its_room_until_it_is_reclaimed(self):
        guest, tier = self.filled()
        guest.kill()
        guest.wait()
        self.assertIn('vm.hyb has crashed',
                      self.tool('pool', 'ssd', '--size', '16M'))
        self.assertGreater(held(tier), 30 * MiB)
        self.assertEqual(self.row('vm.hyb', '--reclaim')['state'], 'stopped')
        self.assertLessEqual(held(tier), 16 * MiB)
        self.assertTrue(self.contents()[:32 * MiB] == DATA[:32 * MiB])

    def test_dirty_data_of_a_stopped_guest_is_not_touched(self):
        tier = self.clone()
        self.run_program('qemu-io', '--image-opts', *(
            f'-cwrite {offset} {PIECE}' for offset in scattered(24 * MiB)),
            f'driver=hybrid,{PAUSED},file.filename=vm.hyb')
        before = Path(tier).read_bytes()
        self.assertIn('dirty data', self.tool('pool', 'ssd', '--size', '16M'))
        self.assertTrue(Path(tier).read_bytes() == before)
        self.tool('pool', 'ssd', '--reclaim')
        self.assertLessEqual(held(tier), 16 * MiB)

    def test_guest_of_serve_resumes_after_a_reclaim(self):
        self.clone()
        server = self.serve('vm.hyb', start_new_session=True)
        client = self.connect(server)
        client.pwrite(DATA[:PIECE], 0)
        server.send_signal(signal.SIGSTOP)
        for pid in Path(f'/proc/{server.pid}/task/{server.pid}/children'
                        ).read_text().split():
            os.kill(int(pid), signal.SIGKILL)
        server.kill()
        wait_until(lambda: self.row()['state'] == 'crashed')
        self.assertEqual(self.row('vm.hyb', '--reclaim')['state'], 'stopped')
        self.read(self.connect(self.serve('vm.hyb')), PIECE)

    def test_suspended_guest_blocks_nobody(self):
        guest, tier = self.filled()
        guest.send_signal(signal.SIGSTOP)
        self.addCleanup(guest.send_signal, signal.SIGCONT)
        self.tool('pool', 'ssd', '--size', '56M')
        other, _ = self.filled('other.hyb', 8 * MiB)
        self.read(other.client, 8 * MiB)
        wait_until(lambda: self.row()['state'] == 'suspended')
        self.assertGreater(held(tier), 30 * MiB)

    def test_frozen_layer_gives_room_up(self):
        guest, tier = self.filled()
        self.stop(guest)
        self.create('top.hyb', 'backing_file=vm.hyb,backing_fmt=hybrid',
                    size=SIZE)
        guest = self.daemon('top.hyb')
        self.tool('pool', 'ssd', '--size', '24M')
        self.keep_busy_until(guest, lambda: held(tier) < 20 * MiB)
        layer, = (node['node-name']
                  for node in qmp(guest.monitor, 'query-named-block-nodes')
                  if node['drv'] == 'hybrid' and node['ro'] and
                  node['backing_file_depth'])
        wait_until(lambda: qmp(guest.monitor, 'query-hybrid', node_name=layer)
                   ['tiers'][0]['state'] == 'active')
        self.read(guest.client, 32 * MiB)

    def test_damage_to_the_roll_costs_nothing(self):
        guest, tier = self.filled(end=8 * MiB)
        Path('victim').write_text('mine')
        for damage in (lambda: ROLL.write_bytes(noise(MiB)),
                       lambda: os.truncate(ROLL, 0),
                       lambda: os.truncate(ROLL, 1 << 40), ROLL.unlink):
            damage()
            self.keep_busy_until(guest,
                                 lambda: self.row()['state'] == 'running' and
                                 self.row()['hit-bytes'])
        self.stop(guest)
        for plant in os.mkfifo, lambda path: path.symlink_to('../victim'):
            ROLL.unlink()
            plant(ROLL)
            guest = self.daemon()
            self.read(guest.client, 8 * MiB)
            self.stop(guest)
            self.assertEqual(self.row()['held-bytes'], held(tier))
        self.assertEqual(Path('victim').read_text(), 'mine')

    def test_reports(self):
        name = 'a "b"\n.hyb'
        self.clone(name, '--fast-size', '8M')
        self.clone()
        self.tool('pool', 'ssd', '--size', '24M')
        guest = self.daemon()
        for offset in 3 * scattered(MiB):
            guest.client.pread(PIECE, offset)
        self.write(guest.client, 28 * MiB)
        self.keep_busy_until(
            guest, lambda: self.json('pool', 'ssd')['larger-pays'], 28 * MiB)
        row = self.row()
        self.assertGreater(row['doubling-saves'], 0)
        self.assertTrue(0 < row['hit-rate'] < 1)
        self.assertIn('A larger budget would pay', self.tool('pool', 'ssd'))
        base, = self.json('pool', 'ssd')['bases']
        self.assertEqual(base['image'], str(self.folder / 'base.hyb'))
        self.tool('pool', 'ssd', '--prometheus', '-o', 'pool.prom')
        for line in Path('pool.prom').read_text().splitlines():
            self.assertRegex(line, r'^(# .*|qemu_hybrid_pool_\w+\{(\w+="([^"\\]'
                                   r'|\\.)*",?)+\} [\d.e+-]+)$')
        self.assertIn('would not pay', self.tool('pool', 'ssd', '--size', '1G'))

    def test_bad_input(self):
        os.mkdir('plain')
        self.fails(1, 'not a fast folder', 'pool', 'plain')
        self.fails(1, 'Cannot find', 'pool', 'nowhere')
        for size in '0', '1M', 'much', '-1G':
            self.fails(USAGE, '--size', 'pool', 'plain', f'--size={size}')
        self.fails(USAGE, 'contradict', 'pool', 'plain', '--json',
                   '--prometheus')
        self.assertEqual(os.listdir('plain'), [])

    def test_users_of_a_group_share_it(self):
        if os.geteuid():
            self.skipTest('needs root')
        os.chmod('.', 0o777)
        os.mkdir('ssd')
        os.chown('ssd', 0, 60000)
        os.chmod('ssd', 0o770)
        self.clone()

        def as_user(uid, program, *args):
            with open(BIN / program, 'rb') as file:
                subprocess.run([f'/proc/self/fd/{file.fileno()}', *args],
                               check=True, user=uid, group=uid, timeout=600,
                               extra_groups=[60000], pass_fds=[file.fileno()],
                               stdout=subprocess.DEVNULL)

        for uid in 60001, 60002:
            as_user(uid, 'qemu-hybrid', 'clone', 'base.hyb', f'{uid}.hyb')
            as_user(uid, 'qemu-io', '--image-opts', '-cwrite 0 4k',
                    f'driver=hybrid,{PAUSED},file.filename={uid}.hyb')
            self.assertEqual(self.row(f'{uid}.hyb')['dirty-bytes'], 4 * KiB)
        recovered = self.json('pool', 'ssd', '--reclaim')['recovered']
        self.assertEqual(len(recovered), 2)
