# SPDX-License-Identifier: GPL-2.0-or-later
"""Run test suites and add up their results, for scripts/test.

A suite is a program that prints a TAP line for each test.  It also fails if
it exits with an error, runs no test, breaks its plan or runs out of time.
Suites run side by side, but for those with a line "# suite: exclusive".
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build'))
TIME_LIMIT = int(os.environ.get('HYBRID_SUITE_SECONDS', 2400))
LOG_LINES_SHOWN = 150

running: set[int] = set()


class Suite(NamedTuple):
    name: str
    command: list[str]
    exclusive: bool


def find_suites() -> dict[str, Suite]:
    suites = [Suite('lint', [str(TOP / 'scripts/lint'), '--tap'], True)]
    for path in sorted(TOP.glob('tests/*/run')):
        suites.append(Suite(path.parent.name, [str(path)],
                            b'\n# suite: exclusive\n' in path.read_bytes()))
    return {suite.name: suite for suite in suites}


def quick_suites() -> list[Suite]:
    lines = (TOP / 'scripts/quick.txt').read_text().replace('\\\n', '')
    return [Suite(f'quick-{name}', ['sh', '-c', command], False)
            for name, command in re.findall(r'^(\w+): (.*)', lines, re.M)]


def tally(output: str, status: int) -> tuple[Counter[str], list[str]]:
    """Count the results in a suite's output, and list its failures."""
    counts: Counter[str] = Counter()
    failures = []
    planned = 0
    for line in output.splitlines():
        if re.match(r'not ok\b|Bail out!', line):
            failures.append(line)
        elif re.match(r'ok\b', line):
            skipped = re.search(r'#\s*skip', line, re.IGNORECASE)
            counts['skipped' if skipped else 'passed'] += 1
        elif plan := re.match(r'1\.\.(\d+)', line):
            planned += int(plan[1])

    if not failures:
        if status:
            failures.append(f'the suite ended with status {status}')
        elif not counts:
            failures.append('the suite ran no test')
        elif planned and planned != counts.total():
            failures.append(f'{planned} tests planned, {counts.total()} run')
    counts['failed'] = len(failures)
    return counts, failures


def summary(counts: Counter[str]) -> str:
    return ', '.join(f'{counts[kind]} {kind}'
                     for kind in ('passed', 'failed', 'skipped'))


def end_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


def execute(suite: Suite, log: Path) -> int:
    env = dict(os.environ, HYBRID_NO_BUILD='1', HYBRID_BUILD_DIR=str(BUILD),
               HYBRID_SOURCE_DIR=str(TOP), HYBRID_BIN=str(BUILD / 'bin'))
    log.unlink(missing_ok=True)
    with log.open('a') as out:
        try:
            process = subprocess.Popen(
                suite.command, cwd=TOP, env=env, stdin=subprocess.DEVNULL,
                stdout=out, stderr=out, start_new_session=True)
        except OSError as error:
            print(f'not ok cannot start: {error}', file=out)
            return 1
        running.add(process.pid)
        try:
            process.wait(TIME_LIMIT)
        except subprocess.TimeoutExpired:
            print(f'\nnot ok still running after {TIME_LIMIT} s', file=out)
        finally:
            end_group(process.pid)
            running.discard(process.pid)
        return process.wait()


def run(suite: Suite) -> Counter[str]:
    log = BUILD / 'test-logs' / f'{suite.name}.log'
    log.parent.mkdir(parents=True, exist_ok=True)
    print(f'== {suite.name} ...', flush=True)
    start = time.monotonic()
    status = execute(suite, log)
    output = log.read_text(errors='replace')
    counts, failures = tally(output, status)

    report = [f'== {suite.name} ({time.monotonic() - start:.0f} s) '
              f'{summary(counts)}']
    if failures:
        details = [line for line in output.splitlines()
                   if not re.match(r'(not )?ok\b|# running ', line)]
        report += [f'   | {line}' for line in details[-LOG_LINES_SHOWN:]]
        report += [f'   {line}' for line in failures]
        report.append(f'   the whole log is {log}')
    print('\n'.join(report), flush=True)
    return counts


def run_all(suites: list[Suite]) -> Counter[str]:
    total: Counter[str] = Counter()
    for exclusive in (True, False):
        pool = ThreadPoolExecutor(1 if exclusive else 2)
        try:
            batch = [suite for suite in suites if suite.exclusive == exclusive]
            total += sum(pool.map(run, batch), Counter())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for leader in list(running):
                end_group(leader)
    return total


def build() -> bool:
    print('== build ...', flush=True)
    script = TOP / 'scripts/build'
    return (subprocess.call([script]) == 0 and
            subprocess.call([script, '--unit']) == 0)


def main(names: list[str]) -> int:
    suites = find_suites()
    if names == ['--list']:
        print('\n'.join(suites))
        return 0
    if names == ['--quick']:
        suites, names = {suite.name: suite for suite in quick_suites()}, []
    for name in names:
        if name not in suites:
            sys.exit(f"test: no suite '{name}'; there are {', '.join(suites)}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if build():
        total = run_all([suites[name] for name in names or suites])
    else:
        total = Counter(failed=1)
    print(summary(total))
    return 1 if total['failed'] else 0


if __name__ == '__main__':
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
