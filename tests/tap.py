#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: tests/tap.py FOLDER [PATTERN]

Run the unittest cases in FOLDER/test_*.py, and report them in TAP.
"""

import sys
import unittest


class TapResult(unittest.TestResult):
    def fail(self, test, why):
        print(f'not ok {test.id()}')
        print('# ' + why.rstrip().replace('\n', '\n# '), flush=True)

    def addSuccess(self, test):
        print(f'ok {test.id()}', flush=True)

    def addSkip(self, test, reason):
        print(f'ok {test.id()} # SKIP {reason}', flush=True)

    def addFailure(self, test, err):
        super().addFailure(test, err)
        self.fail(test, self.failures[-1][1])

    addError = addFailure

    def addSubTest(self, test, subtest, err):
        if err:
            self.addFailure(subtest, err)


if __name__ == '__main__':
    result = TapResult()
    unittest.defaultTestLoader.discover(*sys.argv[1:]).run(result)
    sys.exit(not result.wasSuccessful())
