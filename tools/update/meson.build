# SPDX-License-Identifier: GPL-2.0-or-later

# It runs in the libguestfs appliance, which need not have our libraries.
extra_programs += executable(
  'qemu-hybrid-update-agent',
  files('agent/btrfs.c', 'agent/data.c', 'agent/edit.c', 'agent/main.c',
        'agent/path.c', 'agent/quota.c', 'agent/scan.c', 'agent/wire.c'),
  c_args: ['-Werror', '-D_FILE_OFFSET_BITS=64'], link_args: ['-static', '-s'],
  dependencies: dependency('libxxhash').partial_dependency(compile_args: true))
