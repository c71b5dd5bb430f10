# SPDX-License-Identifier: GPL-2.0-or-later
"""Someone who types the guide's blocks, on a host that is one folder."""

import os
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

TOP = Path(__file__).resolve().parents[2]
PATIENCE = 300
PROMPT = '(qemu) '


class Block(NamedTuple):
    section: str
    text: str


def blocks_of(markdown):
    """Every fenced block, whatever its language, and every indented line."""
    section = ''
    for part in re.finditer(r'(?ms)^## (?P<heading>.*?)$|'
                            r'^ *(?P<fence>```|~~~).*?\n(?P<text>.*?)'
                            r'^ *(?P=fence)$|^(?: {4}|\t).*?$', markdown):
        if part['heading']:
            section = part['heading']
        else:
            yield Block(section, part['text'] or part[0])


class Terminal:
    """A running block.  Its last command takes over the shell's process."""

    def __init__(self, script, log, **options):
        self.log = log
        with log.open('wb') as out:
            self.process = subprocess.Popen(
                ['bash', '-e', '-c', script], stdin=subprocess.PIPE,
                stdout=out, stderr=out, bufsize=0, **options)
        self.seen = 0

    def output(self):
        return self.log.read_text(errors='replace')

    def expect(self, text):
        """Waits for the text, and returns what came before it."""
        deadline = time.monotonic() + PATIENCE
        while True:
            ended = self.process.poll() is not None
            before, found, _ = self.output()[self.seen:].partition(text)
            if found:
                self.seen += len(before + found)
                return before
            if ended or time.monotonic() > deadline:
                raise AssertionError(f'no {text!r} in:\n{self.output()}')
            time.sleep(0.02)

    def type(self, text):
        self.process.stdin.write(text.encode())

    def monitor(self, command):
        """Returns the answer, without the echo of the command."""
        self.type(command + '\n')
        return self.expect(PROMPT).partition('\n')[2]

    def wait(self, status=0):
        if self.process.wait(PATIENCE) != status:
            raise AssertionError(f'status {self.process.returncode} from '
                                 f'{self.process.args[-1]}\n{self.output()}')
        return self.output()

    def close(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()


class Reader:
    """Hands out each block once, and only in the guide's order."""

    def __init__(self, folder):
        self.folder = folder
        self.unread = list(blocks_of((TOP / 'docs/guide.md').read_text()))
        self.section = None
        self.terminals = []
        for name in 'hdd', 'ssd', 'backup':
            (folder / name).mkdir()
        self.env = os.environ | {
            'PATH': f'{folder}/usr/bin:/usr/sbin:/usr/bin:/sbin:/bin',
            'QEMU_HYBRID_RUN_DIR': f'{folder}/run/qemu-hybrid',
            'XDG_CACHE_HOME': f'{folder}/cache',
            # A /dev/kvm that is there but does not work would hang the test
            'LIBGUESTFS_BACKEND_SETTINGS': 'force_tcg'}
        self.env.pop('NOTIFY_SOCKET', None)

    def left_in_section(self):
        return [each for each in self.unread if each.section == self.section]

    def take(self, words):
        """The next block, which has to hold these words."""
        block = self.unread[0] if self.unread else Block('', '')
        if block.section != self.section or words not in block.text:
            raise AssertionError(f'expected {words!r} under {self.section!r}, '
                                 f'but the guide goes on with {block}')
        return self.unread.pop(0).text

    def localise(self, text):
        return re.sub(r'(?<![\w/.])/(hdd|ssd|backup|run)\b',
                      lambda path: f'{self.folder}{path[0]}', text)

    def start(self, script):
        terminal = Terminal(self.localise(script),
                            self.folder / f'{len(self.terminals)}.log',
                            cwd=self.folder, env=self.env)
        self.terminals.append(terminal)
        return terminal

    def run(self, script, status=0):
        return self.start(script).wait(status)

    def follow(self, words, status=0):
        return self.run(self.take(words), status)

    def close(self):
        for terminal in self.terminals:
            terminal.close()
