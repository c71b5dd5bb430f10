# SPDX-License-Identifier: GPL-2.0-or-later
#
# Read by QEMU's build.  With a clock of its own and no worker threads, the
# program does the same for the same seed.

executable('hybrid-powercut',
           files('content.c', 'device.c', 'history.c', 'machine.c', 'main.c',
                 'model.c', 'past.c', 'pool.c', 'resume.c', 'verify.c',
                 'workload.c'),
           c_args: hybrid_c_args,
           link_args: hybrid_link_args +
                      ['-Wl,--wrap=clock_gettime',
                       '-Wl,--wrap=g_get_real_time', '-Wl,--wrap=qemu_poll_ns',
                       '-Wl,--wrap=thread_pool_submit_co',
                       '-Wl,--wrap=g_file_get_contents'],
           link_depends: block_syms,
           dependencies: [authz, blockdev, crypto, io, qom, qemuutil,
                          hybrid_parts['plain']],
           build_by_default: false)
