# SPDX-License-Identifier: GPL-2.0-or-later
"""Runs the host's rpm in the appliance, on copies of a guest's database."""

import shlex
import shutil
from pathlib import Path

from .appliance import Shell
from .errors import ApplianceLost, UpdateError
from .merge.records import Malformed
from .merge.rpm import FILES, Files
from .merge.tree import encode

# The appliance has rpm's libraries, but neither its programs nor its settings
PROGRAMS, SETTINGS = ("rpm", "rpmdb"), ("rpmrc", "macros")
SETTINGS_FOLDER = Path("/usr/lib/rpm")


class RpmTools:
    def __init__(self, shell: Shell) -> None:
        self._shell = shell
        self._folder = ""
        # Of the bases, whose devices are never used for anything else
        self._exports: dict[tuple[str, ...], bytes] = {}

    def _install(self) -> None:
        found = [shutil.which(name) for name in PROGRAMS]
        if not all(found):
            raise UpdateError("merging RPM's database needs rpm on the host; "
                              "on Debian, install the package rpm")
        for path in [*(SETTINGS_FOLDER / name for name in SETTINGS),
                     *(Path(each) for each in found if each)]:
            self._folder = self._shell.upload(
                path.name, path.read_bytes()).rpartition("/")[0]

    def _run(self, files: Files, script: str) -> None:
        """`script` has the database in db/, and the options for it in $on."""
        if not self._folder:
            self._install()
        try:
            said = self._shell.sh(
                f"cd {shlex.quote(self._folder)}; rm -rf db; mkdir db; "
                f"chmod +x {' '.join(PROGRAMS)}; export RPM_CONFIGDIR=$PWD; "
                + "".join(f"cp {shlex.quote(path)} db/{name}; "
                          for name, path in files.items())
                + f'on="--dbpath $PWD/db"; {script}')
        except ApplianceLost:
            raise
        except UpdateError as error:
            raise Malformed(" ".join(str(error).split())) from None
        # rpm passes over a header that it cannot read, and still succeeds
        for line in said.splitlines():
            if line.startswith("error:"):
                raise Malformed(line)

    def _fetch(self, *names: str) -> list[bytes]:
        return [data for data, in self._shell.agent.run(
            ("read", f"{self._folder}/{name}") for name in names)]

    def export(self, files: Files, is_base: bool) -> bytes:
        key = tuple(files.values())
        if key in self._exports:
            return self._exports[key]
        self._run(files, "./rpmdb $on --exportdb >headers")
        headers, = self._fetch("headers")
        if is_base:
            self._exports[key] = headers
        return headers

    def edit(self, files: Files, erase: list[str], add: bytes,
             count: int) -> dict[str, bytes]:
        self._shell.upload("erase", encode("".join(f"{e}\0" for e in erase)))
        self._shell.upload("add", add)
        self._run(files, (
            "xargs -0 -r ./rpm $on --erase --justdb --nodeps --noscripts "
            "--notriggers --noplugins -- <erase; ./rpmdb $on --importdb <add; "
            "have=$(./rpm $on -qa --nosignature --nodigest | wc -l); "
            f'[ $have = {count} ] || echo "error: $have packages of {count}"; '
            f"cd db; touch {' '.join(FILES)}"))
        return dict(zip(FILES, self._fetch(*(f"db/{name}" for name in FILES))))
