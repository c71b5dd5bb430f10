# SPDX-License-Identifier: GPL-2.0-or-later
"""Folders that real package managers keep, merged by the real agent and rpm.

There is no appliance: the packages are the tests' own, and have no scripts.
"""

import os
import stat
import subprocess
from pathlib import Path
from typing import NamedTuple

from hybrid_update.agent import Agent
from hybrid_update.appliance import AGENT
from hybrid_update.errors import UpdateError
from hybrid_update.merge.edits import edits
from hybrid_update.merge.rules import Rules
from hybrid_update.merge.system import Part, System
from hybrid_update.merge.tree import BaseChange, Side
from hybrid_update.merge.trees import Policy
from hybrid_update.merge.whole import merge_system
from hybrid_update.programs import program
from hybrid_update.rpmtools import RpmTools
from hybrid_update.scan import Scanner
from hybrid_update.volumes import verify
from memfs import RULES

ENV = os.environ | {'PATH': os.environ['PATH'] + ':/usr/sbin:/sbin',
                    'LC_ALL': 'C'}


def run(*command, check=True, **options):
    result = subprocess.run(list(map(str, command)), env=ENV, text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                            **options)
    assert not (check and result.returncode), result.stdout
    return result.stdout


class HostShell:
    def __init__(self, folder):
        self.folder = folder
        self.agent = Agent(lambda request: subprocess.run(
            [program(AGENT)], input=request, stdout=subprocess.PIPE,
            check=True).stdout)

    def sh(self, script):
        try:
            return run('sh', '-ec', script)
        except AssertionError as error:
            raise UpdateError(str(error)) from None

    def upload(self, name, data):
        (self.folder / name).write_bytes(data)
        return str(self.folder / name)


def copy(source, target):
    run('cp', '-a', source, target)
    return target


def merge(old, guest, base, result):
    """Makes `result`, unless there are conflicts.  Returns the steps."""
    scratch = result.with_suffix('.scratch')
    scratch.mkdir()
    shell = HostShell(scratch)
    roots = {Side.OLD: str(old), Side.GUEST: str(guest), Side.BASE: str(base)}
    # As on a disk, the result starts with the new base's very inodes
    trees = [Scanner(shell.agent, str(root)).listing().tree
             for root in (old, guest, copy(base, result))]
    change = BaseChange(trees[0], trees[2], related=False)

    def locate(source):
        return roots[source[0]] + source[1]

    def read(sources):
        return [Path(locate(source)).read_bytes() for source in sources]

    system = System([Part(change, trees[0].changes_to(trees[1]), read,
                          Policy(Rules(RULES)), locate)])
    plan, = merge_system(system, {}, RpmTools(shell))
    if not any(step.action == 'conflict' for step in system.steps):
        shell.agent.run(edit.command for edit
                        in edits(plan, change.new, str(result), roots))
        verify(plan, change.new, Scanner(shell.agent, str(result)), True)
    return system.steps


def files(root):
    """All but the databases and what is set aside; folders show by files."""
    return {str(path.relative_to(root)): (stat.S_IMODE(path.stat().st_mode),
                                          path.read_bytes())
            for top in ('etc', 'usr') for path in (root / top).rglob('*')
            if path.is_file() and 'dnf' not in path.parts
            and not path.suffix.startswith(('.dpkg-', '.rpm'))}


class Spec(NamedTuple):
    name: str
    version: str
    files: dict                 # those in /etc are configuration
    needs: str = ''
    replaces: str = ''
    tags: tuple = ()            # more lines for RPM's preamble


class Manager:
    """Builds packages in `folder`, and works on any root."""

    def __init__(self, folder):
        self.folder = folder
        self.packages = {}

    def stage(self, spec):
        top = self.folder / f'{spec.name}_{len(self.packages)}'
        top.mkdir()
        for path, text in spec.files.items():
            file = top / path.lstrip('/')
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
            os.utime(file, (10**9 + len(self.packages),) * 2)
        return top

    def package(self, spec):
        if spec[:2] not in self.packages:
            self.packages[spec[:2]] = self.build(spec, self.stage(spec))
        return self.packages[spec[:2]]


class Dpkg(Manager):
    def build(self, spec, top):
        (top / 'DEBIAN').mkdir(mode=0o755)
        (top / 'DEBIAN/control').write_text(
            f'Package: {spec.name}\nVersion: {spec.version}\n'
            'Architecture: all\nMaintainer: t <t@example.org>\n'
            f'Depends: {spec.needs}\nReplaces: {spec.replaces}\n'
            'Description: t\n')
        (top / 'DEBIAN/conffiles').write_text(''.join(
            f'{path}\n' for path in spec.files if path.startswith('/etc/')))
        run('dpkg-deb', '-Znone', '--root-owner-group', '-b', top)
        return f'{top}.deb'

    def dpkg(self, root, *args, **options):
        return run('dpkg', f'--root={root}', '--log=/dev/null',
                   '--force-not-root,unsafe-io,confold,confdef,depends',
                   *args, **options)

    def create(self, root):
        for name in ('info', 'updates', 'triggers'):
            (root / 'var/lib/dpkg' / name).mkdir(parents=True)
        (root / 'var/lib/dpkg/status').touch()

    def install(self, root, *specs):
        self.dpkg(root, '-i', *map(self.package, specs))

    def remove(self, root, name):
        self.dpkg(root, '--purge', name)

    def hold(self, root, name):
        self.dpkg(root, '--set-selections', input=f'{name} hold\n')

    def versions(self, root):
        text = run('dpkg-query', f'--root={root}', '-W', '-f',
                   '${db:Status-Status} ${Package} ${Version}\n', check=False)
        return dict(line.split()[1:] for line in text.splitlines()
                    if line.startswith('installed '))

    def complaints(self, root):
        text = self.dpkg(root, '--audit') + self.dpkg(root, '--verify')
        return [line for line in text.splitlines() if ' c /etc/' not in line]


class Rpm(Manager):
    def build(self, spec, top):
        epoch, _, version = spec.version.rpartition(':')
        needs = spec.needs.replace('(', '').replace(')', '')
        folders = {Path(path).parent for path in spec.files} - {
            Path('/boot'), Path('/etc'), Path('/usr/bin'), Path('/usr/lib')}
        top.with_suffix('.spec').write_text('\n'.join([
            f'Name: {spec.name}', f'Version: {version}', 'Release: 1',
            f'Epoch: {epoch}' if epoch else '', 'Summary: t', 'License: MIT',
            f'Requires: {needs}' if needs else '', 'BuildArch: noarch',
            'AutoReqProv: no', *spec.tags, '%description', 't', '%install',
            f'cp -a {top}/. %{{buildroot}}', '%files',
            *(f'%dir {folder}' for folder in folders),
            *('%config(noreplace) ' * path.startswith('/etc/')
              + '%ghost ' * path.startswith('/boot/') + path
              for path in spec.files), '']))
        run('rpmbuild', '--quiet', '-bb', top.with_suffix('.spec'),
            '-D', f'_topdir {self.folder}/build', '-D', f'_rpmdir {top}.out',
            '-D', f'_dbpath {self.folder}/db', '-D', '__os_install_post true')
        return next(Path(f'{top}.out').rglob('*.rpm'))

    def rpm(self, root, *args, tool='rpm', **options):
        # rpm changes its root, for which others need a namespace
        return run(*['unshare', '-r'] * bool(os.geteuid()), tool, '--root',
                   root, '--dbpath', '/var/lib/rpm', *args, **options)

    def create(self, root):
        (root / 'etc/dnf/plugins').mkdir(parents=True)
        self.rpm(root, '--initdb', tool='rpmdb')

    def install(self, root, *specs, how='-U'):
        self.rpm(root, how, '--nodeps', '--oldpackage', '--force-debian',
                 *map(self.package, specs))

    def remove(self, root, name):
        self.rpm(root, '-e', '--nodeps', name)

    def hold(self, root, name):
        with (root / 'etc/dnf/plugins/versionlock.list').open('a') as file:
            file.write(f'{name}-0:{self.versions(root)[name]}-1.*\n')

    def versions(self, root):
        text = self.rpm(root, '-qa', '--qf',
                        '%{name} %|epoch?{%{epoch}:}|%{version}\n')
        return dict(map(str.split, text.splitlines()))

    def complaints(self, root):
        text = (self.rpm(root, '--verifydb', tool='rpmdb')
                + self.rpm(root, '-Va', '--nodeps', check=False))
        return [line for line in text.splitlines() if ' c /etc/' not in line]
