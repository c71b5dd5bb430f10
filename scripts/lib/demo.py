# SPDX-License-Identifier: GPL-2.0-or-later
"""Boot two clones of a sealed base, for scripts/demo."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from guest import READY, Guest, GuestError, escape

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('HYBRID_BUILD_DIR', TOP / 'build'))
QEMU = BUILD / 'bin/qemu-system-x86_64'
QEMU_IMG = BUILD / 'bin/qemu-img'
TOOL = BUILD / 'bin/qemu-hybrid'
NODE = 'disk'
KVM_TRIAL_SECONDS = 30
POWER_OFF_SECONDS = 60


class Boot(NamedTuple):
    seconds: float
    # Reads and bytes read, by the name of the place that served them.
    reads: dict[str, tuple[int, int]]
    fast_share: float


def step(text: str) -> None:
    print(f'\n== {text}', flush=True)


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def tool(*words: str | Path) -> None:
    print('$ qemu-hybrid', shlex.join(map(str, words)), flush=True)
    run(TOOL, *words)


def mib(size: int) -> str:
    return f'{size / 2**20:.1f}'


def debian_guest(folder: Path) -> Path:
    disk = folder / 'demo-debian.raw'
    if not disk.exists():
        run(TOP / 'scripts/make-guest', disk)
    return disk


def kvm_boots(folder: Path) -> bool:
    """In a virtual machine, /dev/kvm may open and yet not run a kernel."""
    if not os.access('/dev/kvm', os.R_OK | os.W_OK):
        return False
    print('Trying KVM', flush=True)
    drive = f'file={escape(debian_guest(folder))},format=raw,if=virtio'
    try:
        with Guest(QEMU, 'kvm', folder / 'demo-kvm.log',
                   ['-drive', drive, '-snapshot']) as guest:
            return guest.wait(lambda: guest.printed(READY), KVM_TRIAL_SECONDS)
    except GuestError:
        return False


def reads_by_place(state: Any) -> dict[str, tuple[int, int]]:
    places = {f"{tier['name']} tier": (tier['reads'], tier['hit-bytes'])
              for tier in state['tiers']}
    shared = state.get('shared', {})
    places['shared copy'] = shared.get('reads', 0), shared.get('hit-bytes', 0)
    for name in 'home', 'base':
        places[name] = state[name]['reads'], state[name]['read-bytes']
    return places


class Progress:
    """One line on a terminal; elsewhere a line now and then."""

    def __init__(self) -> None:
        self.start = self.shown = time.monotonic()

    def seconds(self) -> float:
        return time.monotonic() - self.start

    def show(self, state: Any, last: bool = False) -> None:
        line = f'{self.seconds():4.0f} s  ' + '  '.join(
            f'{name}: {mib(size)} MiB'
            for name, (_, size) in reads_by_place(state).items())
        if sys.stdout.isatty():
            print(f'\r{line}\033[K', end='\n' if last else '', flush=True)
        elif last or time.monotonic() - self.shown >= 5:
            self.shown = time.monotonic()
            print(line, flush=True)


def boot(args: argparse.Namespace, overlay: Path, console: Path) -> Boot:
    drive = f'file={escape(overlay)},format=hybrid,if=virtio,node-name={NODE}'
    if not args.image:
        # This guest says when it has booted, however slow the emulation is.
        limit = min(args.timeout, 86400) * 1000
        drive += f',boot-quiet-ms={limit},boot-max-ms={limit}'
    with Guest(QEMU, args.accel, console,
               ['-drive', drive, *args.qemu_args]) as guest:
        progress = Progress()

        def query() -> Any:
            return guest.qmp('query-hybrid', node_name=NODE)

        def booted() -> bool:
            progress.show(query())
            if guest.printed(READY):
                return True
            # Of other guests, only these signs are known.
            return args.image is not None and (
                guest.printed(' login: ') or
                bool(guest.events & {'HYBRID_BOOT_END', 'SHUTDOWN'}))

        if not guest.wait(booted, args.timeout):
            raise GuestError(f'the guest did not boot in {args.timeout} s; '
                             f'its serial console is in {console}')
        state = query()
        progress.show(state, last=True)
        seconds = progress.seconds()

        print('Booted; pinning what the boot used', flush=True)
        guest.qmp('hybrid-boot-end', node_name=NODE)
        history = query()['boot']['history']
        if not history:
            raise GuestError('the guest did not read its disk; its serial '
                             f'console is in {console}')
        share = history[0]['fast-bytes'] / max(history[0]['read-bytes'], 1)
        result = Boot(seconds, reads_by_place(state), share)
        if not guest.wait(lambda: not query()['pending-bytes'], args.timeout):
            print('The disk is still busy; going on')

        print('Shutting down', flush=True)
        guest.qmp('system_powerdown')
        if not guest.wait(lambda: 'SHUTDOWN' in guest.events,
                          POWER_OFF_SECONDS):
            print('The guest ignored the power button; cutting the power')
    return result


def print_table(boots: dict[str, Boot]) -> None:
    def row(name: str, cells: list[str]) -> None:
        print(f'{name:12}' + ''.join(f'{cell:>21}' for cell in cells))

    results = list(boots.values())
    row('', list(boots))
    row('read from', [f'{"reads":>8}{"MiB":>9}'] * len(boots))
    for place in results[0].reads:
        row(place, [f'{reads:8}{mib(size):>9}' for reads, size
                    in (each.reads[place] for each in results)])
    row('fast share', [f'{each.fast_share:.1%}' for each in results])
    row('seconds', [f'{each.seconds:.0f}' for each in results])
    print("\nHome (the clone's own file) and the base are on the slow disk.")


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog='scripts/demo')
    parser.add_argument('image', nargs='?', type=Path)
    parser.add_argument('--format')
    parser.add_argument('--dir', type=Path, default=BUILD / 'demo')
    parser.add_argument('--fast-dir', type=Path)
    parser.add_argument('--fast-size')
    parser.add_argument('--accel', choices=['kvm', 'tcg'])
    parser.add_argument('--timeout', type=int, default=600)
    words = sys.argv[1:]
    split = words.index('--') if '--' in words else len(words)
    args = parser.parse_args(words[:split])
    args.qemu_args = words[split + 1:]
    if args.image and not os.access(args.image, os.R_OK):
        parser.error(f'cannot read {args.image}')
    return args


def remove_clone(image: Path, fast: Path) -> None:
    """Remove what an earlier demo has left."""
    info = subprocess.run([QEMU_IMG, 'info', '--output=json', image],
                          capture_output=True, check=False)
    if b'" lock' in info.stderr:
        raise GuestError(f'{image} is in use')
    if not info.returncode:
        details = json.loads(info.stdout).get('format-specific', {})
        for tier in details.get('data', {}).get('tiers', []):
            path = Path(tier.get('file', ''))
            if path.parent == fast and path.name.startswith(image.stem):
                path.unlink(missing_ok=True)
    image.unlink(missing_ok=True)


def demo(args: argparse.Namespace) -> None:
    folder = args.dir.resolve()
    fast = (args.fast_dir or folder / 'fast').resolve()
    base, first, second = (folder / f'demo-{name}.hyb'
                           for name in ('base', 'vm1', 'vm2'))
    tier_size = ['--fast-size', args.fast_size] if args.fast_size else []
    if args.image and args.image.resolve() in (base, first, second):
        raise GuestError(f'the demo would replace {args.image}; '
                         'choose another --dir')

    step('Building')
    if not os.environ.get('HYBRID_NO_BUILD'):
        run(TOP / 'scripts/build')
    folder.mkdir(parents=True, exist_ok=True)
    for clone in first, second:
        remove_clone(clone, fast)
    if base.exists():
        base.unlink()
        subprocess.run([TOOL, 'gc', fast], capture_output=True, check=False)

    if not args.image:
        step('Making a Debian guest')
    image = args.image.resolve() if args.image else debian_guest(folder)
    args.accel = args.accel or ('kvm' if kvm_boots(folder) else 'tcg')

    step('Importing it as a sealed base')
    tool('import', *(['-f', args.format] if args.format else []), image, base,
         '--fast-dir', fast)

    step('Cloning a guest')
    tool('clone', base, first, *tier_size)
    boots = {}
    for number in 1, 2:
        step(f'Boot {number}, with {args.accel.upper()}')
        boots[f'guest 1, boot {number}'] = boot(
            args, first, folder / f'demo-boot{number}.log')

    step('A second, new guest')
    tool('clone', base, second, *tier_size)
    boots['guest 2, boot 1'] = boot(args, second, folder / 'demo-boot3.log')

    step('Reads from power-on to the end of each boot')
    print_table(boots)
    print(f'The images are {first} and {second}')


if __name__ == '__main__':
    try:
        demo(parse_args())
    except subprocess.CalledProcessError as failure:
        sys.exit(f'demo: {Path(failure.cmd[0]).name} failed')
    except (GuestError, OSError) as error:
        sys.exit(f'demo: {error}')
    except KeyboardInterrupt:
        sys.exit(130)
