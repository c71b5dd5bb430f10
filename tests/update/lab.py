# SPDX-License-Identifier: GPL-2.0-or-later
"""Real images in a temporary folder, edited and read through libguestfs."""

import json
import os
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from hybrid_update import images
from hybrid_update.appliance import Appliance
from hybrid_update.errors import Refused
from hybrid_update.programs import program

# A /dev/kvm that is there but does not work would hang the tests
os.environ.setdefault('LIBGUESTFS_BACKEND_SETTINGS', 'force_tcg')


class Lab:
    def __init__(self, folder):
        self.folder = Path(folder)
        (self.folder / 'ssd').mkdir(exist_ok=True)
        self.env = os.environ | {'XDG_CACHE_HOME': str(self.folder / 'cache')}

    def __truediv__(self, name):
        return self.folder / name

    def run(self, name, *args):
        result = subprocess.run([program(name), *map(str, args)], text=True,
                                cwd=self.folder, env=self.env,
                                capture_output=True)
        assert not result.returncode, result.stderr + result.stdout
        return result.stdout

    def import_raw(self, raw, name):
        self.run('qemu-hybrid', 'import', raw, name, '--fast-dir',
                 self / 'ssd')

    def clone(self, base, name):
        self.run('qemu-hybrid', 'clone', base, name)

    def seal(self, name):
        self.run('qemu-hybrid', 'seal', name)

    def info(self, name):
        return images.inspect(self / name)

    def layer_bytes(self, name):
        """The data that the image's top layer holds."""
        text = self.run('qemu-img', 'map', '--output=json', name)
        return sum(each['length'] for each in json.loads(text)
                   if each['depth'] == 0 and each['data'])

    def wait_until_unused(self, name):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            with suppress(Refused):
                return self.info(name)
            time.sleep(0.2)
        raise AssertionError(f'{name} is still in use')

    def command(self, *args):
        return [program('qemu-hybrid'), *args]

    def tool(self, *args):
        return subprocess.run(self.command(*args), cwd=self.folder, text=True,
                              env=self.env, capture_output=True)

    def update(self, *args):
        """Returns the exit status, and the reports by image."""
        result = self.tool('update', '--json', *args)
        assert result.stdout, result.stderr
        return result.returncode, {
            each['image']: each
            for each in json.loads(result.stdout)['guests']}

    @contextmanager
    def appliance(self, writable=(), readable=()):
        """Yields run(image, script), in which $D is that image's device."""
        servers, views = {}, {}
        try:
            for i, name in enumerate(writable):
                format_ = 'raw' if name.endswith('.raw') else 'hybrid'
                servers[name] = images.serve(self / name, format_,
                                             self / f'w{i}.sock')
            for i, name in enumerate(readable):
                views[name] = images.View(self.info(name), self / f'r{i}.sock')
            sockets = {k: v.socket for k, v in (servers | views).items()}
            appliance = Appliance(list(sockets.values()), self.folder)

            def run(name, script):
                path = appliance.upload('script', script.encode())
                device = appliance.devices[sockets[name]]
                return appliance.sh(f'D={device} bash -e '
                                    f'{path}; sync {device}')

            run.agent = appliance.agent
            run.device = lambda name: appliance.devices[sockets[name]]
            try:
                yield run
            finally:
                appliance.close()
        finally:
            for server in servers.values():
                server.stop()
            for view in views.values():
                view.close()
            for path in self.folder.glob('*.pid'):
                path.unlink()
