# SPDX-License-Identifier: GPL-2.0-or-later
#
# Builds the plain parts and their unit tests, and drives the build of QEMU
# with the driver in it.  scripts/build is the usual way in.

project('qemu-hybrid', 'c',
        version: '1.0', license: 'GPL-2.0-or-later', meson_version: '>=1.5',
        default_options: ['c_std=gnu11', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments('-D_GNU_SOURCE', '-fno-strict-aliasing', '-fwrapv',
                      '-Wmissing-prototypes', '-Wstrict-prototypes',
                      '-Wundef', '-Wvla', '-Wwrite-strings', language: 'c')

# Prints the C files in a folder, at any depth, whose paths match a pattern.
list_sources = ['sh', '-c', 'cd "$MESON_SOURCE_ROOT/$MESON_SUBDIR" && ' +
                'find "$0" -path "$1" -name "[!.]*.c" | sort']

plain_sources = files(run_command(list_sources, 'block/hybrid', '*/plain/*',
                                  check: true).stdout().split())
plain_includes = []
if import('fs').is_dir('include')
  plain_includes = include_directories('include')
endif
plain_deps = [dependency('glib-2.0'), dependency('libxxhash'),
              cc.find_library('m')]

# The plain parts as a dependency, by the suffix of the programs that use it.
plain = {}
foreach suffix, flags : {
  '': [],
  '-sanitized': ['-fsanitize=address,undefined', '-fno-sanitize-recover=all',
                 '-fno-omit-frame-pointer'],
}
  library = []
  if plain_sources.length() > 0
    library = static_library('plain' + suffix, plain_sources,
                             c_args: flags + ['-Werror'],
                             include_directories: plain_includes,
                             dependencies: plain_deps)
  endif
  plain += {suffix: declare_dependency(link_with: library,
                                       include_directories: plain_includes,
                                       compile_args: flags, link_args: flags,
                                       dependencies: plain_deps)}
endforeach

subdir('tests/unit')

# Programs of our own that belong in bin/ beside QEMU's.
extra_programs = []
subdir('bench/modeldisk')
subdir('tools/update')
subdir('tools/replay')

# QEMU's own build knows what is out of date, so it is always asked.
custom_target('programs', output: 'programs',
              command: [find_program('scripts/lib/build-qemu'),
                        meson.project_build_root(), get_option('qemu'),
                        get_option('qemu_src'), get_option('qemu_configure'),
                        extra_programs],
              build_by_default: true, build_always_stale: true, console: true)

meson.add_install_script('scripts/install', '--prefix', get_option('prefix'),
                         '--build-dir', meson.project_build_root())
