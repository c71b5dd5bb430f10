# SPDX-License-Identifier: GPL-2.0-or-later
"""One QEMU process without a guest, and its monitor."""

import json
import os
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

BIN = Path(os.environ.get('HYBRID_BIN',
                          Path(__file__).resolve().parents[2] / 'build/bin'))

# Seconds without an answer that count as a hang.
PATIENCE = float(os.environ.get('HYBRID_GRAPH_PATIENCE', 60))

DEBUGGER = ['gdb', '-q', '-batch', '-ex', 'handle all nostop noprint pass',
            '-ex', 'handle SIGABRT SIGSEGV SIGBUS SIGFPE stop print',
            '-ex', 'set print thread-events off', '-ex', 'run',
            '-ex', 'thread apply all backtrace', '--args']


class Failure(Exception):
    pass


class Refused(Failure):
    """A command or a job ended with an error."""


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    pause = 0.001
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f'waited in vain until {what}')
        time.sleep(pause)
        pause = min(2 * pause, 0.05)


class Qemu:
    def __init__(self, folder, log, debug):
        self.log = log
        self.debug = debug
        self.events = []
        self.nbd_path = str(folder / 'nbd.sock')
        self.output = folder / 'qemu.log'
        ours, theirs = socket.socketpair()
        self.output.unlink(missing_ok=True)
        with theirs, self.output.open('ab') as output:
            self.process = subprocess.Popen(
                [*(DEBUGGER if debug else []), BIN / 'qemu-system-x86_64',
                 '-M', 'microvm', '-accel', 'qtest', '-m', '16', '-S',
                 '-nodefaults', '-display', 'none',
                 '-device', 'virtio-scsi-device',
                 '-blockdev', 'null-co,node-name=bystander',
                 '-chardev', f'socket,id=qmp,fd={theirs.fileno()}',
                 '-mon', 'qmp,mode=control'],
                stdin=subprocess.DEVNULL, stdout=output, stderr=output,
                pass_fds=[theirs.fileno()])
        ours.settimeout(PATIENCE)
        self.monitor = ours
        self.replies = ours.makefile('rb')
        self.receive()
        self.call('qmp_capabilities')
        self.call('nbd-server-start',
                  {'addr': {'type': 'unix', 'data': {'path': self.nbd_path}}})
        self.pid = self.find_pid() if debug else self.process.pid

    def find_pid(self):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(self.nbd_path)
            return struct.unpack('3i', client.getsockopt(
                socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]

    def receive(self):
        line = self.replies.readline()
        if not line:
            raise ConnectionError('the monitor was closed')
        message = json.loads(line)
        if 'event' in message:
            self.events.append(message)
        return message

    def call(self, command, arguments=None):
        request = json.dumps({'execute': command,
                              'arguments': arguments or {}},
                             separators=',:')
        if not command.startswith('query-'):
            self.log(request)
        self.monitor.sendall(request.encode())
        while 'event' in (reply := self.receive()):
            pass
        if 'error' in reply:
            self.log(json.dumps(reply))
            raise Refused(f"{command}: {reply['error']['desc']}")
        return reply['return']

    def monitor_command(self, line):
        return self.call('human-monitor-command', {'command-line': line})

    def accepts(self, command, arguments):
        try:
            self.call(command, arguments)
        except Refused:
            return False
        return True

    def must_refuse(self, command, arguments, reason):
        try:
            self.call(command, arguments)
        except Refused as error:
            if reason not in str(error):
                raise
        else:
            raise Failure(f'{command} was not refused')

    def wait_for_event(self, name, matches):
        while True:
            for event in self.events:
                if event['event'] == name and matches(event['data']):
                    self.events.remove(event)
                    return event['data']
            self.receive()

    def wait_for_job(self, *states):
        """Until the one job is in one of the states, or has concluded."""
        return self.wait_for_event(
            'JOB_STATUS_CHANGE',
            lambda data: data['status'] in (*states, 'concluded'))['status']

    def dismiss_job(self):
        """Return the error with which it concluded, if any."""
        job, = self.call('query-jobs')
        self.call('job-dismiss', {'id': job['id']})
        self.events = [event for event in self.events
                       if 'JOB' not in event['event']]
        return job.get('error')

    def quit(self):
        self.call('quit')
        try:
            status = self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            raise TimeoutError from None
        if self.debug:
            status = 'exited normally' not in self.output.read_text()
        if status:
            raise ConnectionError('quit was not clean')
        self.kill()

    def kill(self, how=signal.SIGKILL):
        if self.process.poll() is None:
            try:
                os.kill(self.pid, how)
            except ProcessLookupError:
                pass
        self.process.wait()
        self.replies.close()
        self.monitor.close()

    def autopsy(self, error):
        """End the process after a failure, and say what became of it."""
        if isinstance(error, TimeoutError):
            self.kill(signal.SIGABRT)
            return 'QEMU hangs'
        if isinstance(error, ConnectionError):
            try:
                status = self.process.wait(PATIENCE)
                error = f'QEMU ended with status {status}: ' + ''.join(
                    line for line in self.output.read_text().splitlines()
                    if 'ssertion' in line)
            except subprocess.TimeoutExpired:
                pass
        self.kill()
        return str(error)
