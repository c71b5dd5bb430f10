# SPDX-License-Identifier: GPL-2.0-or-later
"""Turn a seed into steps, and take them in a QEMU that serves many seeds."""

import random
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import steps  # noqa: F401
from chain import Base
from qemu import BIN, Failure, Qemu
from rig import KINDS, Rig, draw

STEPS = 10


def plan(seed):
    """Each step has a number, which with the seed decides all that it does."""
    rng = random.Random(seed)
    return [f'{draw(rng).name}:{number}' for number in range(STEPS)]


class Report(NamedTuple):
    problem: str
    steps: list[str]
    details: str

    @property
    def gist(self):
        return re.sub(r'/\S+|\d+', '', self.problem.splitlines()[0])


class Host:
    def __init__(self, parent, debug):
        self.folder = Path(tempfile.mkdtemp(dir=parent))
        self.images = self.folder / 'images'
        self.debug = debug
        self.qemu = None
        self.lines = []
        self.log = self.lines.append
        self.counts = Counter()
        self.base_path = self.folder / 'base.qcow2'
        self.base_data = random.Random(1).randbytes(Base.size)
        raw = self.folder / 'base.raw'
        raw.write_bytes(self.base_data)
        subprocess.run([BIN / 'qemu-img', 'convert', '-f', 'raw', '-O',
                        'qcow2', raw, self.base_path], check=True)
        self.sealed_path = self.folder / 'base.hyb'
        subprocess.run([BIN / 'qemu-hybrid', 'import', '-q', '-f', 'raw', raw,
                        self.sealed_path, '--fast-dir', self.folder / 'ssd'],
                       check=True)

    def start_qemu(self):
        self.qemu = Qemu(self.folder, self.log, self.debug)

    def close(self):
        if self.qemu:
            self.qemu.kill()
        shutil.rmtree(self.folder)

    def run(self, driver, seed, step_names):
        """Return a Report if the sequence fails."""
        shutil.rmtree(self.images, ignore_errors=True)
        self.images.mkdir()
        for shelf in self.folder.glob('ssd/shared-*'):
            shutil.rmtree(shelf, ignore_errors=True)
        if not self.qemu:
            self.start_qemu()
        self.qemu.events.clear()
        self.qemu.output.write_bytes(b'')
        self.lines.clear()
        taken = []
        try:
            rig = Rig(self, driver, random.Random(f'{seed} start'))
            for name in step_names:
                taken.append(name)
                kind, _, number = name.partition(':')
                rig.take(KINDS[kind], f'{seed} {number}')
            self.log('--- the end')
            rig.finish()
        except (Failure, ConnectionError, TimeoutError) as error:
            problem = self.qemu.autopsy(error)
            output = self.qemu.output.read_text(errors='replace')
            self.qemu = None
            return Report(problem, taken, '\n'.join([*self.lines, output]))
        return None

    def shrink(self, driver, seed, report, tries):
        """Leave out steps for as long as the same problem shows."""
        for name in report.steps[::-1]:
            fewer = [other for other in report.steps if other != name]
            for _ in range(tries if name in report.steps else 0):
                again = self.run(driver, seed, fewer)
                if again and again.gist == report.gist:
                    report = again
                    break
        return report
