# SPDX-License-Identifier: GPL-2.0-or-later
#
# Each test-*.c is a GLib test program; the other C files are linked into all.

unit_mains = []
unit_helpers = []
foreach path : run_command(list_sources, '.', '*',
                           check: true).stdout().split()
  if path.startswith('./test-')
    unit_mains += path.substring(2)
  else
    unit_helpers += path.substring(2)
  endif
endforeach

unit_tests = []
foreach main : unit_mains
  foreach suffix, parts : plain
    name = main.substring(0, -2) + suffix
    program = executable(name, main, unit_helpers, dependencies: parts)
    test(name, program, protocol: 'tap', timeout: 600)
    unit_tests += program
  endforeach
endforeach

if unit_tests.length() > 0
  alias_target('unit-tests', unit_tests)
else
  run_target('unit-tests', command: 'true')
endif
