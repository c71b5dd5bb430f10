# SPDX-License-Identifier: GPL-2.0-or-later
"""Leaves the guest what only its own programs can do, for its next boot.

A job is a file, which goes once it has succeeded; so jobs outlive a second
update and a boot that is cut short.  With the last one, all of this goes.
"""

import hashlib
import shlex
from typing import NamedTuple

from .system import System
from .tree import Side, encode

FOLDER = "/etc/qemu-hybrid-jobs"
UNITS = "/etc/systemd/system"
WHY = "for the next boot"

RUNNER = f"""#!/bin/sh
# Left by an update of this machine's base image: runs each job here once.
PATH=/usr/local/sbin:/usr/sbin:/sbin:/usr/local/bin:/usr/bin:/bin
export PATH
case ${{1-}} in first | then) stage=$1 ;; *) stage='*' ;; esac
status=0
for job in {FOLDER}/$stage-*.job; do
    [ -e "$job" ] || continue
    sh -e "$job" </dev/null
    # 127: the program has gone, and with it the need
    case $? in 0 | 127) sync; rm "$job" ;; *) status=1 ;; esac
done
set -- {FOLDER}/*.job
[ -e "$1" ] || rm -rf {FOLDER} {UNITS}/qemu-hybrid-jobs-*.service \\
    {UNITS}/*.wants/qemu-hybrid-jobs-*.service \\
    /etc/rc[2-5].d/S99qemu-hybrid-jobs /etc/local.d/qemu-hybrid-jobs.start
exit $status
"""
UNIT = f"""[Unit]
Description=Rebuild files after an update of the base image
ConditionPathExists={FOLDER}/run
{{order}}

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/sh {FOLDER}/run {{stage}}
TimeoutStartSec={{limit}}
"""
# By stage: the target that wants it, its place in the boot, its time limit
STAGES = {
    "first": ("sysinit", "DefaultDependencies=no\nAfter=local-fs.target\n"
              "Before=sysinit.target systemd-modules-load.service", "10min"),
    "then": ("multi-user", "After=basic.target", "1h"),
}
# Without systemd: a folder, and the name by which it starts a script
OTHER_INITS = (("/etc/local.d", "qemu-hybrid-jobs.start"),
               *((f"/etc/rc{level}.d", "S99qemu-hybrid-jobs")
                 for level in (2, 3, 4, 5)))


class Job(NamedTuple):
    stage: str
    rank: int
    command: str
    arguments: tuple[str, ...]
    path: str                   # what it is for

    @property
    def script(self) -> bytes:
        return encode(f"set -- {shlex.join(self.arguments)}\n{self.command}\n")


def _enable(system: System, stages: set[str]) -> None:
    def real(folder: str) -> str:
        return system.real_folder(Side.BASE, folder)

    others = [f"{real(folder)}/{name}" for folder, name in OTHER_INITS
              if system.result(real(folder))]
    if others and not system.result(real("/lib/systemd") + "/systemd"):
        for path in others:
            system.link(path, f"{FOLDER}/run", WHY)
        return
    for stage in sorted(stages):
        target, order, limit = STAGES[stage]
        name = f"qemu-hybrid-jobs-{stage}.service"
        system.write(f"{real(UNITS)}/{name}", UNIT.format(
            order=order, stage=stage, limit=limit).encode(), WHY)
        system.link(real(f"{UNITS}/{target}.target.wants") + f"/{name}",
                    f"../{name}", WHY)


def leave_jobs(system: System, jobs: list[Job]) -> None:
    unique = {job.script: job for job in reversed(jobs)}
    for script, job in reversed(unique.items()):
        digest = hashlib.sha256(script).hexdigest()[:12]
        system.write(f"{FOLDER}/{job.stage}-{job.rank:04}-{digest}.job",
                     script, WHY)
        system.tell("note", job.path, "the guest makes it again at its next "
                    f"boot, with: {job.command}")
    if jobs:
        system.write(f"{FOLDER}/run", RUNNER.encode(), WHY, 0o755)
        _enable(system, {job.stage for job in jobs})
