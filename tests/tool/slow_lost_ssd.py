# SPDX-License-Identifier: GPL-2.0-or-later
"""A Debian guest with a database loses its SSD, which the suite leaves out.

Run it with: tests/tap.py tests/tool slow_lost_ssd.py

ROUNDS (20) is the number of losses with epochs, CONTROLS (4) the number
without, and SEED (1) chooses the moments.
"""

import base64
import math
import os
import random
import re
import shutil
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

from toolcase import BIN, TOP, ToolCase, wait_until

sys.path.insert(0, str(TOP / 'scripts/lib'))
os.environ['PATH'] += ':/usr/sbin:/sbin'

from guest import Guest  # noqa: E402

MODES = ('delete', 'wal')       # of SQLite's journal; each has a database
ACCOUNTS = 20000
PATIENCE = 900

# Run-time options, and the longest time for which the guest works
CROWDED = (',dirty-share=2', 15)        # as hours of work would fill the tier
STYLES = [('', 60), (',recovery-age-ms=500', 8), (',recovery-age-ms=2000', 12),
          (',recovery-age-ms=1000,recovery-strict=on', 8), CROWDED]

SCHEMA = f'''
CREATE TABLE account(id INTEGER PRIMARY KEY, balance, note);
CREATE INDEX by_balance ON account(balance);
CREATE TABLE transfer(id INTEGER PRIMARY KEY, source, target, amount, slip);
CREATE INDEX by_source ON transfer(source);
WITH RECURSIVE n(i) AS (SELECT 0 UNION SELECT i + 1 FROM n LIMIT {ACCOUNTS})
    INSERT INTO account SELECT i, 0, randomblob(400) FROM n;
CREATE TRIGGER book AFTER INSERT ON transfer BEGIN
    UPDATE account SET balance = balance - new.amount WHERE id = new.source;
    UPDATE account SET balance = balance + new.amount WHERE id = new.target;
END;
'''

# Every balance follows from the transfers, whose numbers have no gap.
AUDIT = '''
SELECT count(*) FROM (
    SELECT id FROM (SELECT id, balance AS part FROM account
                    UNION ALL SELECT source, amount FROM transfer
                    UNION ALL SELECT target, -amount FROM transfer)
    GROUP BY id HAVING sum(part) != 0
    UNION ALL SELECT 1 FROM (SELECT count(*) AS n, max(id) AS last
                             FROM transfer) WHERE n != ifnull(last, 0))
'''

# Beside the database, large writes and discards pass the tier by.
WORK = f'''
set -e
cd /srv
while :; do
    rm -rf churn; cp -a /usr/sbin churn; sync churn
    dd if=/vmlinuz of=large bs=1M oflag=direct conv=notrunc,fsync status=none
    fstrim /
done &
for mode in {' '.join(MODES)}; do
    yes "INSERT INTO transfer SELECT NULL, abs(random()) % {ACCOUNTS},
             abs(random()) % {ACCOUNTS}, abs(random()) % 100, randomblob(200)
             FROM generate_series(1, 5);
         SELECT '$mode has ' || max(id) || '.' FROM transfer;" |
        sqlite3 -bail -cmd "PRAGMA journal_mode = $mode" \\
            -cmd "PRAGMA synchronous = FULL" $mode &
done
wait $!
'''


def run(*command):
    return subprocess.run(command, check=False, text=True, errors='replace',
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def judge_file_system():
    """What is wrong once its journal is replayed."""
    replay = run('e2fsck', '-y', '-E', 'journal_only', 'root')
    check = run('e2fsck', '-fn', 'root')
    return [f'e2fsck: {each.stdout[:500]!r}' for each in (replay, check)
            if each.returncode]


def judge_database(mode):
    """What is wrong, and how many transfers it has."""
    shutil.rmtree('db', ignore_errors=True)
    os.mkdir('db')
    for name in mode, f'{mode}-journal', f'{mode}-wal':
        if 'Inode:' in run('debugfs', '-R', f'stat /srv/{name}',
                           'root').stdout:
            run('debugfs', '-R', f'dump /srv/{name} db/{name}', 'root')
    try:
        with closing(sqlite3.connect(f'db/{mode}')) as db:
            def ask(query):
                return db.execute(query).fetchone()[0]

            if (verdict := ask('PRAGMA integrity_check')) != 'ok':
                return [f'integrity_check: {verdict[:200]!r}'], 0
            return (['the accounts do not add up'] if ask(AUDIT) else [],
                    ask('SELECT count(*) FROM transfer'))
    except sqlite3.DatabaseError as error:
        return [f'SQLite: {error}'], 0


def start_guest(drive, *args):
    script = base64.b64encode(WORK.encode()).decode()
    return Guest(BIN / 'qemu-system-x86_64', 'tcg', Path('console'), [
        '-drive', drive + ',if=virtio,discard=unmap', *args, '-smbios',
        f'type=11,value=io.systemd.credential.binary:hybrid.run={script}'])


def await_migration(guest):
    wait_until(lambda: guest.qmp('query-migrate').get('status') == 'completed')


class LostSsd(ToolCase):
    def setUp(self):
        """The guest boots once, and each round resumes it on a new clone."""
        super().setUp()
        subprocess.run([TOP / 'scripts/make-guest', '--include', 'sqlite3',
                        'debian.raw'], check=True)
        with open('debian.raw', 'rb') as disk:
            first_sector, = struct.unpack_from('<I', disk.read(512), 454)
        self.offset = first_sector * 512
        for mode in MODES:
            with closing(sqlite3.connect(mode)) as db:
                db.executescript(SCHEMA)
            run('debugfs', '-w', '-R', f'write {mode} /srv/{mode}',
                f'debian.raw?offset={self.offset}')
        with start_guest('file=debian.raw,format=raw') as guest:
            self.assertTrue(guest.wait(lambda: all(self.progress().values()),
                                       PATIENCE))
            guest.qmp('stop')
            guest.qmp('migrate', uri='file:memory')
            await_migration(guest)
        self.tool('import', 'debian.raw', 'base.hyb', '--fast-dir', 'ssd')
        self.random = random.Random(int(os.environ.get('SEED', 1)))

    def progress(self):
        """The last transfer that the guest has committed to each database."""
        text = Path('console').read_text(errors='replace')
        self.assertNotIn('hybrid-guest: exit', text, text[-2000:])
        return {mode: max(map(int, re.findall(mode + r' has (\d+)\.', text)),
                          default=0) for mode in MODES}

    def work_until_killed(self, options, seconds):
        """Returns the progress at many times, of which the last is the end."""
        history = []

        def note():
            progress = self.progress()
            history.append((time.time(), progress))
            return all(progress.values())

        with start_guest('file=vm.hyb,format=hybrid' + options,
                         '-incoming', 'file:memory') as guest:
            await_migration(guest)
            guest.qmp('cont')
            self.assertTrue(guest.wait(note, PATIENCE))
            guest.wait(lambda: not note(), seconds)
            time.sleep(self.random.uniform(0, 0.25))
            guest.process.kill()
        note()
        return history

    def lose_ssd(self, options, longest, *clone_options):
        """Returns what is wrong with the disk that a salvage leaves."""
        tier = self.clone('vm.hyb', *clone_options)
        history = self.work_until_killed(
            options, self.random.uniform(longest / 3, longest))
        os.remove(tier)
        said = self.run_program('qemu-hybrid', 'salvage', 'vm.hyb',
                                '--give-up-data').stderr
        self.run_program('qemu-img', 'convert', '--image-opts',
                         f'driver=raw,offset={self.offset},file.driver=hybrid,'
                         'file.file.filename=vm.hyb', 'root')
        os.remove('vm.hyb')

        (began, _), (killed, committed) = history[0], history[-1]
        report, due = [f'killed after {killed - began:.1f} s'], {}
        faults = judge_file_system()
        if found := re.search(r'goes back to ([^,]+),', said):
            point = datetime.strptime(found[1],
                                      '%Y-%m-%d %H:%M:%S %z').timestamp()
            report.append(f'back by under {math.ceil(killed - point)} s')
            due = next((then for at, then in history[::-1] if at < point), {})
        elif not clone_options:
            faults.append('there is no recovery point')
        for mode in MODES:
            more, kept = judge_database(mode)
            faults += more
            if kept < due.get(mode, 0):
                faults.append(f'{mode} lacks transfers from before the point')
            report.append(f'{mode} has {kept} of {committed[mode]}')
        print(f'# {" ".join(clone_options) or options[1:] or "default"}: '
              f'{", ".join(report)}: {"; ".join(faults) or "sound"}',
              flush=True)
        return faults

    def test_only_epochs_leave_a_sound_disk(self):
        controls = [self.lose_ssd(*CROWDED, '--no-epochs')
                    for _ in range(int(os.environ.get('CONTROLS', 4)))]
        rounds = [self.lose_ssd(*STYLES[n % len(STYLES)])
                  for n in range(int(os.environ.get('ROUNDS', 20)))]
        self.assertEqual(list(filter(None, rounds)), [])
        self.assertTrue(any(controls), 'the checks have never failed')
