# SPDX-License-Identifier: GPL-2.0-or-later
#
# Read by QEMU's build, after block/hybrid/meson.build.

if hybrid_cfg['tool'] != ''
  executable('qemu-hybrid', files(hybrid_cfg['tool'].split()),
             c_args: hybrid_c_args,
             link_args: hybrid_link_args, link_depends: block_syms,
             dependencies: [authz, blockdev, crypto, io, qom, qemuutil,
                            hybrid_parts['plain']],
             install: true)
endif
