# SPDX-License-Identifier: GPL-2.0-or-later

extra_programs += executable('hybrid-modeldisk', 'modeldisk.c',
                             c_args: '-Werror',
                             dependencies: [dependency('glib-2.0'),
                                            dependency('fuse3')])
