# SPDX-License-Identifier: GPL-2.0-or-later
#
# Read by QEMU's build.

executable('hybrid-threads', files('main.c', 'pool.c'),
           c_args: hybrid_c_args,
           link_args: hybrid_link_args + ['-Wl,--wrap=thread_pool_submit_co'],
           link_depends: block_syms,
           dependencies: [authz, blockdev, crypto, io, qom, qemuutil],
           build_by_default: false)

executable('hybrid-file-length', files('file-length.c'),
           c_args: hybrid_c_args,
           link_args: hybrid_link_args, link_depends: block_syms,
           dependencies: [authz, blockdev, crypto, io, qom, qemuutil],
           build_by_default: false)
