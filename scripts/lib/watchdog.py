# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: watchdog.py SECONDS COMMAND...

Run QEMU's check, which has no time limit of its own.  A test that takes longer
is shown with the stacks of its processes, and ended, so that the rest go on.
"""

import contextlib
import subprocess
import sys
import time

import psutil

POLL_SECONDS = 1


def running_tests(runner: psutil.Process) -> list[psutil.Process]:
    """The runner's workers are forks of it, and their children the tests."""
    tests = []
    with contextlib.suppress(psutil.NoSuchProcess):
        for child in runner.children():
            with contextlib.suppress(psutil.NoSuchProcess):
                is_worker = child.cmdline() == runner.cmdline()
                tests += running_tests(child) if is_worker else [child]
    return tests


def describe(process: psutil.Process) -> str:
    command = ' '.join(process.cmdline())
    stacks = subprocess.run(
        ['timeout', '60', 'gdb', '-nx', '-batch', '-p', str(process.pid),
         '-ex', 'set print frame-info short-location',
         '-ex', 'set print frame-arguments none',
         '-ex', 'thread apply all backtrace 16'],
        check=False, capture_output=True, text=True).stdout
    frames = [line for line in stacks.splitlines() if line.startswith('#')]
    return '\n#     '.join([f'# hung: {command}', *frames])


def end_test(test: psutil.Process) -> None:
    processes = [test, *test.children(recursive=True)]
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            print(describe(process), flush=True)
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def main(seconds: float, command: list[str]) -> int:
    runner = psutil.Popen(command)
    first_seen: dict[psutil.Process, float] = {}
    while True:
        try:
            return int(runner.wait(POLL_SECONDS))
        except psutil.TimeoutExpired:
            now = time.monotonic()
        first_seen = {test: first_seen.get(test, now)
                      for test in running_tests(runner)}
        for test, since in first_seen.items():
            if now - since > seconds:
                with contextlib.suppress(psutil.NoSuchProcess):
                    end_test(test)


if __name__ == '__main__':
    try:
        sys.exit(main(float(sys.argv[1]), sys.argv[2:]))
    except KeyboardInterrupt:
        sys.exit(130)
