# SPDX-License-Identifier: GPL-2.0-or-later
#
# Read by QEMU's build.

executable('hybrid-load', files('load.c'),
           c_args: hybrid_c_args,
           link_args: hybrid_link_args, link_depends: block_syms,
           dependencies: [authz, blockdev, crypto, io, qom, qemuutil],
           build_by_default: false)
