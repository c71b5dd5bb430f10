# SPDX-License-Identifier: GPL-2.0-or-later
"""status and map, on stopped, running and unreachable images."""

import json
import os
import pty
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

from toolcase import (BUSY, LAZY, PAUSED, USAGE, KiB, MiB, ToolCase, noise,
                      wait_until)

ODD_NAME = 'a<b>&"c\',\\d\n\x1b[2J.hyb'


class Status(ToolCase):
    def test_stopped_image_shows_its_last_run(self):
        self.create()
        self.run_program('qemu-io', '--image-opts', '-cwrite -P1 0 4k',
                         '-cwrite -P1 0 4k', '-cread 0 4k', '-cread 8M 4k',
                         f'driver=hybrid,{PAUSED},file.filename=vm.hyb')
        before = [Path(name).read_bytes() for name in self.files()]
        text = self.tool('status', 'vm.hyb')
        self.assertIn('vm.hyb: stopped', text)
        self.assertIn('it lacks 4 KiB', text)
        self.assertRegex(text,
                         r'fast +16 MiB +4 KiB +4 KiB +0 B +50% .* 4 KiB')
        self.assertTrue(before == [Path(f).read_bytes() for f in self.files()])

        self.tool('writeback', 'vm.hyb')
        self.assertIn('Home is complete', self.tool('status', 'vm.hyb'))
        self.assertEqual(self.tier()['spared-bytes'], 4 * KiB)

    def test_qemu_img_info_has_the_counters(self):
        self.create()
        self.scatter()

        def info():
            result = self.run_program('qemu-img', 'info', '--output=json',
                                      'vm.hyb')
            self.assertEqual(result.stderr, '')
            return json.loads(result.stdout)['format-specific']['data']

        os.remove('vm.fast')
        status = info()['status']
        self.assertEqual(status['tiers'][0]['dirty-bytes'], 64 * KiB)
        self.assertEqual(status['guest']['writes'], 16)
        self.assertFalse(status['home-complete'])

    def test_running_image_is_found_under_any_name(self):
        self.create()
        server = self.serve('vm.hyb', '--name', 'other', '-o', LAZY)
        self.connect(server).pwrite(noise(4 * KiB), 0)
        os.symlink('vm.hyb', 'link')
        for args in (['vm.hyb'], ['link'], ['disk', '--qmp', 'run/other.qmp']):
            status = self.status(*args)
            self.assertTrue(status['live'])
            self.assertEqual(status['guest']['writes'], 1)
        self.fails(1, "no hybrid image 'vm.fast'", 'status', 'vm.fast',
                   '--qmp', 'run/other.qmp')
        self.fails(1, 'Could not connect', 'status', 'vm.hyb', '--qmp', 'none')

    def test_emulator_without_and_with_its_socket(self):
        self.create()
        self.scatter()
        self.start('qemu-system-x86_64', '-S', '-display', 'none',
                   '-nodefaults',
                   '-drive', f'file=vm.hyb,format=hybrid,if=virtio,{PAUSED}',
                   '-qmp-pretty', 'unix:qmp,server=on,wait=off')
        wait_until(lambda: os.path.exists('qmp'))
        status = self.status('vm.hyb', '--qmp', 'qmp')
        self.assertTrue(status['boot']['recording'])

        status = self.status()
        self.assertEqual((status['running'], status['live']), (True, False))
        self.assertEqual(status['tiers'][0]['dirty-bytes'], 64 * KiB)
        self.assertIn('dirty 64 KiB', self.tool('map', 'vm.hyb'))
        self.fails(BUSY, '--qmp', 'writeback', 'vm.hyb')
        self.tool('writeback', 'vm.hyb', '--qmp', 'qmp')
        self.assertTrue(self.status()['home-complete'])

    def test_metrics(self):
        self.create(base=noise(MiB))
        self.create(ODD_NAME, None)
        server = self.serve('vm.hyb')
        self.connect(server).pread(8 * KiB, 0)
        self.fails(1, 'gone.hyb', 'status', '--prometheus', '-o', 'out.prom',
                   'vm.hyb', ODD_NAME, 'gone.hyb', 'vm.hyb')
        series, families = {}, []
        for line in Path('out.prom').read_text().split('\n')[:-1]:
            if line.startswith('# TYPE'):
                families.append(line.split()[2])
            elif not line.startswith('# HELP'):
                match = re.fullmatch(
                    r'((\w+)\{image="(?:[^"\\]|\\[\\"n])*"'
                    r'(,tier="\w+")?\}) (\d+)',
                    line)
                self.assertEqual(match[2], families[-1])
                self.assertNotIn(match[1], series)
                series[match[1]] = int(match[4])
        self.assertEqual(len(families), len(set(families)))
        self.assertEqual(series['qemu_hybrid_up{image="gone.hyb"}'], 0)
        self.assertEqual(
            series['qemu_hybrid_guest_read_bytes_total{image="vm.hyb"}'],
            8 * KiB)
        self.assertEqual(sum('guest_reads_total' in key for key in series), 1)

    def test_live_view_shows_rates_and_restores_the_terminal(self):
        self.create(base=noise(MiB))
        client = self.connect(self.serve('vm.hyb'))
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        view = self.start('qemu-hybrid', 'status', 'vm.hyb', '--interval',
                          '0.1',
                          stdout=theirs)
        self.addCleanup(os.close, theirs)
        screen = bytearray()

        def shows(pattern):
            client.pread(64 * KiB, 0)
            screen.extend(os.read(ours, 65536))
            return re.search(pattern, screen)

        wait_until(lambda: shows(rb'vm.hyb booting +[\d.]+ [KM]iB'))
        self.stop(view)
        wait_until(lambda: shows(rb'\x1b\[\?1049l$'))

    def test_watch_ends_with_its_reader(self):
        self.create()
        view = self.start('qemu-hybrid', 'status', 'vm.hyb', '--json',
                          '--interval', '0.1', stdout=subprocess.PIPE,
                          stderr=subprocess.DEVNULL)
        self.assertIn('images', json.loads(view.stdout.readline()))
        view.stdout.close()
        self.assertEqual(view.wait(300), 1)

    def test_names_stay_text(self):
        self.create(ODD_NAME, 'fast_file=\x1b[2J,fast_size=4M')
        for args in (['status'], ['status', '--count', '1'], ['map']):
            self.assertNotIn('\x1b', self.tool(*args, ODD_NAME))
        svg = ElementTree.fromstring(self.tool('map', ODD_NAME, '--svg', '-'))
        self.assertIn('a<b>&"c\',\\d??[2J.hyb', ''.join(svg.itertext()))


class Map(ToolCase):
    def totals(self, *args):
        cells = self.json('map', 'vm.hyb', *args)['cells']
        return {key: sum(cell[key] for cell in cells) for key in cells[0]
                if key != 'heat' and any(cell[key] for cell in cells)}

    def test_each_byte_counts_once(self):
        self.create(base=noise(8 * MiB))
        self.run_program('qemu-io', 'vm.hyb', '-cwrite 20M 2M',
                         '-cwrite -z 7M 1M')
        self.tool('tier', 'remove', 'vm.hyb', 'fast', '--delete')
        self.tool('tier', 'add', 'vm.hyb', 'fast', 'vm.fast', '16M')
        self.tool('pin', 'vm.hyb', '4M', '1M')
        self.scatter(count=2)
        expected = {'fast': MiB + 8 * KiB, 'home': 2 * MiB, 'dirty': 8 * KiB,
                    'base': 6 * MiB - 8 * KiB, 'manual-pinned': MiB}
        for cells in (1, 7, 16384):
            self.assertEqual(self.totals('--cells', cells), expected)
        self.assertEqual(self.totals('--offset', '4.5M', '--length', '1M'),
                         dict.fromkeys(['fast', 'base', 'manual-pinned'],
                                       MiB / 2))
        self.assertIn('0 B  fBfBBBBBFFBBBB....',
                      self.tool('map', 'vm.hyb', '--cells', 64))

    def test_largest_and_smallest_disks(self):
        for size in ('512T', '512', '0'):
            self.create(size=size)
            self.assertIn('nothing', self.tool('map', 'vm.hyb'))
            ElementTree.fromstring(self.tool('map', 'vm.hyb', '--svg', '-'))

    def test_bad_requests(self):
        self.create()
        self.fails(1, 'from 1 to', 'map', 'vm.hyb', '--cells', 0)
        self.fails(1, 'within the disk', 'map', 'vm.hyb', '--offset', '1G')
        self.fails(USAGE, 'not a size', 'map', 'vm.hyb', '--length', 'much')
        self.fails(1, 'is an image', 'map', 'vm.hyb', '--svg', 'vm.hyb')
        self.fails(USAGE, 'seconds', 'status', 'vm.hyb', '--interval', '0')
