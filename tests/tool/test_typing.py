# SPDX-License-Identifier: GPL-2.0-or-later
"""What is typed means what it does elsewhere, and a slip destroys nothing."""

import json
import os
import signal
import subprocess
from pathlib import Path

from monitor import qmp
from toolcase import DAMAGED, USAGE, MiB, ToolCase, noise


class Typing(ToolCase):
    def test_no_output_replaces_a_disk(self):
        self.create()
        for format_ in ('raw', 'qcow2', 'vdi', 'vpc'):
            self.run_program('qemu-img', 'create', '-f', format_, format_,
                             '1M')
        self.run_program('qemu-img', 'create', '-f', 'vmdk', '-o',
                         'subformat=monolithicFlat', 'text.vmdk', '1M')
        Path('letters').write_bytes(b'disk\n' * 1024)
        Path('odd').write_bytes(noise(1001))
        before = {name: Path(name).read_bytes() for name in self.files()}
        for name in before:
            self.fails(1, 'left as it is', 'status', 'vm.hyb', '-o', name)
            self.fails(1, 'left as it is', 'map', 'vm.hyb', '--svg', name)
            self.assertTrue(Path(name).read_bytes() == before[name])

    def test_an_output_replaces_an_output(self):
        self.create()
        Path('out').write_text('a placeholder\n')
        for args in ('status -o', 'status --json -o', 'status --prometheus -o',
                     'status --count 1 -o', 'map --svg', 'status -o'):
            self.tool(*args.split(), 'out', 'vm.hyb')
            text = Path('out').read_bytes()
            Path('out').write_bytes(text + b'\n' * (-len(text) % 512))

    def test_signed_sizes(self):
        self.create()
        for size, expected in (('+8M', 24), ('+1 MiB', 25), ('-5M', 20),
                               ('8M', 8)):
            self.tool('tier', 'resize', 'vm.hyb', 'fast', size, '-q')
            self.assertEqual(self.tier()['size'], expected * MiB)
        self.fails(1, 'less than nothing', 'tier', 'resize', 'vm.hyb', 'fast',
                   '-1G')
        self.fails(USAGE, 'not a size', 'pin', 'vm.hyb', '0', '-1M')
        self.clone('other.hyb')
        self.assertEqual(self.json('clone', 'base.hyb', 'big.hyb', '--size',
                                   '+1G')['virtual-size'], 1028 * MiB)

    def test_repeated_options(self):
        for name in 'ab':
            self.create(name, None)
        server = self.serve('a', '-o', 'detect-zeroes=on', '-o',
                            'cache.no-flush=on')
        socket = server.exports[0]['qmp']
        node, = (node for node in qmp(socket, 'query-named-block-nodes')
                 if node['drv'] == 'hybrid')
        self.assertEqual((node['detect_zeroes'], node['cache']['no-flush']),
                         ('on', True))
        self.guest('b', socket='b.qmp')
        both = self.json('status', 'a', 'b', '--qmp', socket, '--qmp', 'b.qmp')
        self.assertEqual([each['live'] for each in both['images']], [True] * 2)
        self.fails(0, "'4' replaces '8'", 'map', 'a', '--cells', 8, '--cells',
                   4)

    def test_nohup(self):
        self.create()
        view = self.start(
            'qemu-hybrid', 'status', '--json', '--interval', '0.1', '--count',
            20, 'vm.hyb', stdout=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN))
        view.stdout.readline()
        view.send_signal(signal.SIGHUP)
        self.assertEqual(len(view.stdout.readlines()), 19)

    def test_errors_keep_their_form(self):
        for args in ('inport', 'import', 'pin x 1 y', 'gc . --unused-for x'):
            result = self.run_program('qemu-hybrid', *args.split(), '--json',
                                      status=USAGE)
            self.assertIn('error', json.loads(result.stdout))

    def test_a_truncated_base(self):
        self.clone()
        for length in (os.path.getsize('base.hyb') - 4096, 2 * MiB):
            os.truncate('base.hyb', length)
            for args in ('clone base.hyb new.hyb', 'verify base.hyb',
                         'warm base.hyb'):
                self.fails(DAMAGED, 'is damaged', *args.split())
        self.assertFalse(os.path.exists('new.hyb'))

    def test_a_truncated_source(self):
        self.run_program('qemu-img', 'create', '-fqcow2', 'disk', '8M')
        self.run_program('qemu-io', '-cwrite 0 4M', 'disk')
        self.assertNotIn('cut short', self.run_program(
            'qemu-hybrid', 'import', 'disk', 'whole.hyb').stderr)
        os.truncate('disk', 2 * MiB)
        self.fails(0, 'cut short', 'import', 'disk', 'half.hyb')

    def test_a_pipe(self):
        os.mkfifo('pipe')
        self.fails(1, 'is a pipe', 'status', 'pipe')

    def test_a_device_with_a_file_system_is_no_tier(self):
        self.create(options='')
        with open('volume', 'wb') as volume:
            volume.write(b'XFSB')
            volume.truncate(32 * MiB)
        device = subprocess.check_output(['losetup', '-f', '--show', 'volume'],
                                         text=True).strip()
        self.addCleanup(subprocess.check_call, ['losetup', '-d', device])
        self.fails(1, 'holds an XFS', 'tier', 'add', 'vm.hyb', 'fast', device)
        self.tool('tier', 'add', 'vm.hyb', 'fast', device, '--force')
