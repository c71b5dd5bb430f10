# SPDX-License-Identifier: GPL-2.0-or-later
"""Whatever a guest puts in its files, the parsers give an answer."""

import os
import random
import unittest
from contextlib import suppress
from pathlib import Path

from hybrid_update.errors import UpdateError
from hybrid_update.fleet import reporting
from hybrid_update.merge.accounts import Renumbering, id_clashes
from hybrid_update.merge.depends import Relations, broken_relations
from hybrid_update.merge.versions import compare_debian
from hybrid_update.merge.records import Malformed
from hybrid_update.merge.rich import parse_rich
from hybrid_update.merge.rules import MERGERS, Rules, parse_rules
from hybrid_update.merge.tree import Side
from hybrid_update.report import Report

SEED = int(os.environ.get('SEED', 0))
ROUNDS = int(os.environ.get('ROUNDS', 400))

PASSWD = b'root:x:0:0::/root:/bin/sh\nann:x:1000:1000::/home/ann:/bin/sh\n'
GROUP = b'root:x:0:\nstaff:x:50:ann,bob\n'
SAMPLES = {
    'lines': b'one\ntwo\nthree\nfour\n',
    'union': b'/bin/sh\n/bin/bash\n',
    'certificates': b'-----BEGIN X-----\nAA\n-----END X-----\n' * 2,
    'arguments': b'GRUB_CMDLINE_LINUX="a b=1"\nlinux /k root=/a ro\n',
    'nsswitch': b'passwd: files sss\nhosts: files a [NOTFOUND=return] dns\n',
    'authselect': b'sssd\nwith-sudo\nwith-faillock\n',
    'grubenv': b'# GRUB Environment Block\nsaved_entry=6.1\na=b\n####',
    'passwd': PASSWD,
    'shadow': b'root:*:19000:0:99999:7:::\nann:!:19001:0:99999:7:::\n',
    'group': GROUP,
    'gshadow': b'root:*::\nstaff:*:ann:ann,bob\n',
    'subid': b'ann:100000:65536\nbob:165536:65536\n',
    'dpkg-status': b'Package: a\nStatus: install ok installed\nVersion: 1:2-3'
                   b'\nProvides: c (= 1)\n\nPackage: b\nMulti-Arch: same\n'
                   b'Version: 1\nDepends: a (>= 1:2) | c\nBreaks: c (<< 1)\n',
    'dpkg-diversions': b'/bin/sh\n/bin/sh.old\ndash\n/a\n/b\n:\n',
    'dpkg-alternatives': b'auto\n/bin/ed\ned.1\n/man/ed.1\n\n/bin/a\n10\n'
                         b'/man/a.1\n/bin/b\n20\n\n\n',
    'apt-states': b'Package: a\nArchitecture: amd64\nAuto-Installed: 1\n\n',
    'debconf': b'Name: a/b\nValue: c\nOwners: a, b\n\nName: d\nOwners: d\n\n',
    'by-path': b'root root 4755 /bin/su\nroot mail 2755 /bin/mail\n',
}
ODD = [b'\n', b'\n\n', b':', b',', b' ', b'#', b'*', b'/', b'(', b'\xff',
       b'\r', b'\xff\xfe', '²٣'.encode(), b'9' * 5000, b'1001']


def mangle(rng, data):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) + 1)
        data = (data[:at] + rng.choice([*ODD, b'', data[at:at + 20]]) +
                data[at + rng.choice([0, 1, 4, 30]):])
    return data


def versions(sample):
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        old = mangle(rng, sample)
        yield old, mangle(rng, old), mangle(rng, old), rng.choice(
            [Side.GUEST, Side.BASE])


class Mangled(unittest.TestCase):
    def test_mergers_merge_or_say_malformed(self):
        for action, merge in MERGERS.items():
            merged = 0
            with self.subTest(action):
                for inputs in versions(SAMPLES[action]):
                    with suppress(Malformed):
                        self.assertIsInstance(merge(*inputs).data, bytes)
                        merged += 1
                self.assertGreater(merged, ROUNDS // 20)

    def test_renumbering_keeps_every_account(self):
        for sample in PASSWD, GROUP:
            for old, guest, base, _ in versions(sample):
                moves = {each.id: each.new_id
                         for each in id_clashes(old, guest, base)}
                text = Renumbering(moves, moves).accounts(base,
                                                          sample is PASSWD)
                self.assertEqual(text.count(b':'), base.count(b':'))

    def test_rules_parse_or_name_the_line(self):
        for _, text, _, _ in versions(b'# no\nguest /etc/**/a?\ndrop /var/\n'):
            try:
                rules = parse_rules(text, 'file')
            except UpdateError as error:
                self.assertRegex(str(error), r'^file:\d+: ')
            else:
                self.assertIn(Rules(rules).action('/etc/x/ab'),
                              ('guest', 'drop', 'lines'))

    def test_rich_dependencies_are_judged_or_passed_over(self):
        verdicts = set()
        for _, text, _, _ in versions(b'((a >= 1 with b(c)) if d else (e))'):
            if term := parse_rich(text.decode('latin-1')):
                verdicts.add(bool(broken_relations([Relations(
                    'p', [('e', None)], [], [], [('', term, True)])],
                    compare_debian)))
        self.assertEqual(verdicts, {False, True})
        self.assertIsNone(parse_rich('(' * 9999))

    def test_numbers_of_any_length_compare(self):
        self.assertEqual(compare_debian('9' * 5000, '01' + '0' * 5000), -1)

    def test_an_unforeseen_fault_stays_with_its_guest(self):
        report = Report(Path('vm.hyb'))
        with reporting(report):
            raise KeyError('odd')
        self.assertEqual(report.status, 'failed')
        self.assertIn("KeyError: 'odd'", report.to_text(False))
