# SPDX-License-Identifier: GPL-2.0-or-later

extra_programs += executable(
  'qemu-hybrid-replay',
  files('lines.c', 'main.c', 'model.c', 'rivals.c', 'rule.c', 'trace.c'),
  c_args: '-Werror', dependencies: [plain[''], dependency('libzstd')])
