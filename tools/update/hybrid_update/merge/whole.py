# SPDX-License-Identifier: GPL-2.0-or-later
"""The merge of all of a guest's file systems, stage by stage."""

from . import debian, rpm
from .derived import remake_derived
from .jobs import leave_jobs
from .labels import label_new_files, relabelling
from .plan import Plan
from .prepare import separate_ids, translate_uuids
from .system import System


def merge_system(system: System, uuids: dict[str, str],
                 rpm_tools: rpm.Tools) -> list[Plan]:
    """Returns each part's plan; none may be carried out beside a conflict."""
    for part in system.parts:
        system.steps += translate_uuids(part, uuids)
    if system.has_root:
        separate_ids(system)
        debian.merge_database(system)
        rpm.merge_database(system, rpm_tools)
        leave_jobs(system, remake_derived(system) + relabelling(system))
    plans = [part.merge.finish() for part in system.parts]
    if system.has_root:
        label_new_files(system)
    for part, plan in zip(system.parts, plans):
        shown = part.policy.rules.mounts.shown
        system.steps += [step._replace(path=shown(step.path),
                                       kept=step.kept and shown(step.kept))
                         for step in plan.steps]
    return plans
