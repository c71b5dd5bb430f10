# SPDX-License-Identifier: GPL-2.0-or-later
"""Run the linters, for scripts/lint."""

import argparse
import functools
import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build'))
QEMU = BUILD / 'qemu-src'

# A check returns its complaints: nothing if all is well.
Check = Callable[[], str]


def run(*command: str | Path, cwd: Path = TOP) -> str:
    result = subprocess.run(command, cwd=cwd, check=False, text=True,
                            errors='replace', stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT)
    if result.returncode == 0:
        return ''
    return result.stdout or f'{command[0]}: status {result.returncode}'


def files_under(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif (path != BUILD and not (path / 'build.ninja').exists() and
          path.name not in ('.git', '.mypy_cache', '__pycache__')):
        for child in sorted(path.iterdir()):
            if not child.is_symlink():
                yield from files_under(child)


def language(path: Path) -> str:
    by_suffix = {'.c': 'c', '.h': 'c', '.py': 'python', '.sh': 'shell',
                 '.bash': 'shell'}
    if path.suffix in by_suffix:
        return by_suffix[path.suffix]
    with path.open('rb') as file:
        first = file.readline(200)
    if re.match(rb'#!.*\bpython', first):
        return 'python'
    return 'shell' if re.match(rb'#!.*\b(ba)?sh\b', first) else ''


def checkpatch(path: Path) -> str:
    # It passes any file that has a space in its path, so keep that short.
    folder = TOP if TOP in path.parents else path.parent
    result = subprocess.run(
        ['perl', QEMU / 'scripts/checkpatch.pl', '--no-tree', '--terse',
         '--no-summary', '--color=never', '-f', path.relative_to(folder)],
        cwd=folder, check=False, text=True, capture_output=True)
    # Warnings do not show in its exit status, and count all the same.  Only
    # this one cannot be heeded: the plain parts have no CONFIG_ macros.
    complaints = re.sub(r'.*WARNING: architecture specific defines.*\n', '',
                        result.stdout)
    return complaints + (result.stderr if result.returncode else '')


@functools.cache
def compile_flags() -> dict[Path, tuple[Path, list[str]]]:
    """The folder and preprocessor flags with which each file is compiled."""
    table = {}
    for folder in (BUILD / 'qemu-build', BUILD):
        database = json.loads((folder / 'compile_commands.json').read_text())
        for entry in database:
            if folder != BUILD and 'hybrid' not in entry['output']:
                continue
            words = shlex.split(entry['command'])
            flags = [word for before, word in zip([''] + words, words)
                     if before in ('-iquote', '-isystem', '-include') or
                     re.match(r'-([IDUi]|std=|pthread|m)', word)]
            table[(folder / entry['file']).resolve()] = (folder, flags)
    return table


@functools.cache
def default_flags() -> list[str]:
    libraries = subprocess.check_output(
        ['pkg-config', '--cflags', 'glib-2.0', 'fuse3'], text=True)
    return ['-std=gnu11', '-D_GNU_SOURCE', f'-I{TOP}/include',
            *libraries.split()]


@functools.cache
def shared_inputs() -> bytes:
    """What, beside a file and its flags, can change clang-tidy's verdict."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for path in files_under(TOP):
        if (path.suffix == '.h' or path.parent == TOP / 'qapi' or
                path.name in ('.clang-tidy', 'trace-events')):
            digest.update(path.read_bytes())
    return digest.digest()


def clang_tidy(path: Path) -> str:
    folder, flags = compile_flags().get(path, (TOP, default_flags()))
    key = hashlib.sha256(shared_inputs() + repr((path, flags)).encode() +
                         path.read_bytes())
    passed = BUILD / 'lint-cache' / key.hexdigest()
    if passed.exists():
        return ''
    # Debian 12's clang does not see a guard release the graph lock.
    guards = re.search(r'GRAPH_RDLOCK_GUARD\(', path.read_text())
    complaints = run('clang-tidy', '--quiet', path,
                     f'--config-file={TOP}/.clang-tidy', '--', *flags,
                     '-Wno-thread-safety' if guards else '-Wthread-safety',
                     '-Xclang', '-analyzer-config',
                     '-Xclang', 'max-nodes=30000', cwd=folder)
    if not complaints:
        passed.parent.mkdir(exist_ok=True)
        passed.touch()
    return complaints


def mypy(paths: list[Path]) -> str:
    return run(sys.executable, '-m', 'mypy', '--strict',
               '--scripts-are-modules', '--follow-imports=silent',
               '--cache-dir', BUILD / 'mypy-cache', *paths)


def mypy_groups(paths: list[Path]) -> dict[Path, list[Path]]:
    """Group by import root, since module names repeat between programs."""
    groups: dict[Path, list[Path]] = {}
    for path in paths:
        root = path.parent
        while (root / '__init__.py').exists():
            root = root.parent
        if TOP / 'tests' not in path.parents:
            groups.setdefault(root, []).append(path)
    return groups


def checks(paths: list[Path]) -> Iterator[tuple[str, Check]]:
    c, shell, python = ([path for path in paths if language(path) == name]
                        for name in ('c', 'shell', 'python'))
    if c and not os.environ.get('HYBRID_NO_BUILD'):
        # For QEMU's tree, its generated headers and the compilers' flags.
        if subprocess.call([TOP / 'scripts/build', 'qemu-io'], stdout=2):
            sys.exit('lint: the build failed')

    for path in c:
        name = os.path.relpath(path, TOP)
        yield f'checkpatch {name}', functools.partial(checkpatch, path)
        if path.suffix == '.c':
            yield f'clang-tidy {name}', functools.partial(clang_tidy, path)
    if shell:
        yield 'shellcheck', lambda: run('shellcheck', '-x', '-fgcc', *shell)
    if python:
        yield 'flake8', lambda: run(sys.executable, '-m', 'flake8', *python)
    for root, group in mypy_groups(python).items():
        yield (f'mypy {os.path.relpath(root, TOP)}',
               functools.partial(mypy, group))


def main() -> int:
    parser = argparse.ArgumentParser(prog='scripts/lint')
    parser.add_argument('--tap', action='store_true')
    parser.add_argument('paths', nargs='*', type=Path, default=[TOP])
    args = parser.parse_args()
    for path in args.paths:
        if not path.exists():
            parser.error(f'{path} does not exist')

    os.environ['MYPYPATH'] = str(QEMU / 'python')
    todo = dict(checks([file for path in args.paths
                        for file in files_under(path.resolve())]))
    failed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = {name: pool.submit(check) for name, check in todo.items()}
        for name, result in results.items():
            if complaints := result.result():
                failed += 1
                print(f'not ok {name}\n{complaints.rstrip()}', flush=True)
            elif args.tap:
                print(f'ok {name}', flush=True)
    if not args.tap:
        print(f'lint: {failed} of {len(todo)} checks failed')
    return 1 if failed else 0


if __name__ == '__main__':
    sys.exit(main())
