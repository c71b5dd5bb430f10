# SPDX-License-Identifier: GPL-2.0-or-later
#
# Read by QEMU's build.  scripts/graft writes hybrid.cfg, with the sources
# that it found.  Each part is a library so that it can have its own flags.

hybrid_cfg = keyval.load(meson.project_source_root() / 'hybrid.cfg')
hybrid_c_args = hybrid_cfg['c_args'].split()
hybrid_deps = [dependency('libxxhash', method: 'pkg-config'), zlib, zstd,
               libm]

# What a program of ours needs, to be linked as qemu-img is.
hybrid_link_args = enable_modules ? ['@block.syms'] : []

configure_file(output: 'trace.h', capture: true,
               command: ['echo', '#include "trace/trace-block_hybrid.h"'])

hybrid_parts = {}
foreach part : ['plain', 'driver', 'monitor', 'system']
  for_driver = part in ['plain', 'driver']
  part_objects = []
  if hybrid_cfg[part] != ''
    in_module = enable_modules and for_driver
    part_objects = static_library(
      'hybrid-' + part, files(hybrid_cfg[part].split()) + genh,
      c_args: hybrid_c_args + (in_module ? ['-DBUILD_DSO'] : []),
      dependencies: hybrid_deps,
      pic: in_module or get_option('b_staticpic'),
      build_by_default: false).extract_all_objects(recursive: false)
  endif
  hybrid_parts += {part: declare_dependency(
    objects: part_objects,
    dependencies: for_driver ? hybrid_deps : [])}
endforeach

# QMP dispatch names the command handlers, so they stay out of the module.
block_ss.add(hybrid_parts['monitor'])
system_ss.add(hybrid_parts['system'])

hybrid_ss = ss.source_set()
hybrid_ss.add(hybrid_parts['driver'], hybrid_parts['plain'])
block_modules += {'hybrid': hybrid_ss}
if enable_modules
  modsrc += files('hybrid.module')
endif
