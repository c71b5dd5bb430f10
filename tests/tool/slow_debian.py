# SPDX-License-Identifier: GPL-2.0-or-later
"""A whole boot, which the suite leaves out.

Run it with: tests/tap.py tests/tool slow_debian.py
"""

import base64
import subprocess
from pathlib import Path

import test_serve
from toolcase import TOP, MiB, ToolCase, wait_until


class Debian(ToolCase):
    boot = test_serve.StockQemu.boot

    def test_debian_over_nbd_signals_the_end_of_its_boot(self):
        subprocess.run([TOP / 'scripts/make-guest', 'debian.raw'], check=True)
        self.run_program('qemu-img', 'convert', '-O', 'hybrid', 'debian.raw',
                         'base.hyb')
        self.create(size='2G', options='backing_file=base.hyb,backing_fmt='
                    'hybrid,fast_file=vm.fast,fast_size=512M')
        self.serve('vm.hyb', '-o', 'boot-quiet-ms=3600000,boot-max-ms=3600000')
        unit = (TOP / 'dist/hybrid-boot-done.service').read_text()
        script = (f"cat >/run/systemd/system/done.service <<'END'\n{unit}END\n"
                  'systemctl start done.service\n')
        self.boot('-drive', 'file=nbd:unix:run/vm.sock,format=raw,if=virtio',
                  '-smbios', 'type=11,value=io.systemd.credential.binary:'
                  'hybrid.run=' + base64.b64encode(script.encode()).decode())
        self.assertIn(b'hybrid-guest: exit 0', Path('console').read_bytes())
        boot = wait_until(lambda: self.status()['boot']['history'])[0]
        self.assertEqual(boot['reason'], 'command')
        self.assertGreater(boot['touched-bytes'], 20 * MiB)
