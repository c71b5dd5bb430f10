# SPDX-License-Identifier: GPL-2.0-or-later
"""Carries out the plan for one file system, and checks the outcome."""

import shlex
from contextlib import ExitStack, suppress

from .agent import Progress
from .errors import UpdateError
from .filesystems.common import FileSystem
from .listing import Listing
from .merge.edits import edits, set_attributes
from .merge.packages import LIBRARY_CACHE
from .merge.plan import Plan, Step
from .merge.tree import Node, Side, Tree, meaning
from .scan import Scanner


def apply_plan(plan: Plan, base: Tree, target: FileSystem,
               sources: dict[Side, str], progress: Progress
               ) -> tuple[Listing | None, list[Step]]:
    """`target` holds `base` so far.

    Returns the plan's files, if it changed any, and notes for the user.
    """
    work = list(edits(plan, base, target.root, sources, target.SHARES_BLOCKS))
    if not work:
        return None, []
    agent = target.appliance.agent
    notes = []
    with target.mounted(writable=True):
        agent.run_long(work, progress)
        if plan.run_ldconfig and not _run_ldconfig(plan, base, target):
            notes.append(Step("note", LIBRARY_CACHE, "could not be rebuilt; "
                              "run ldconfig in the guest"))
    # Mounted anew, so that what is checked comes from the image
    with target.mounted() as root:
        return verify(plan, base, Scanner(agent, root, None, progress),
                      target.STORES_ALL), notes


def _run_ldconfig(plan: Plan, base: Tree, target: FileSystem) -> bool:
    """Runs the appliance's ldconfig, so none of the guest's code is run."""
    appliance, view = target.appliance, "/mnt/ldconfig"
    top = target.partition.folders.get("", "")
    cache = top + LIBRARY_CACHE
    entry, tmp = plan.entries.get(cache), base.get(f"{top}/tmp")
    if not (entry and entry.node.is_file and tmp and tmp.is_dir):
        return False
    with suppress(UpdateError), ExitStack() as stack:
        appliance.sh(f"mkdir -p {view}; mount -o bind,ro "
                     f"{shlex.quote(target.root + top)} {view}")
        stack.callback(appliance.run, "umount", "-R", view)
        appliance.sh(f"test ! -L {view}/tmp; mount -t tmpfs tmpfs {view}/tmp; "
                     f"ldconfig -X -i -r {view} -C /tmp/cache")
        (data,), = appliance.agent.run([("read", f"{view}/tmp/cache")])
        # It finds little in a guest of another architecture, or without /usr
        if len(data) > entry.node.size // 2:
            node = plan.with_text(entry.node, data)
            plan.entries[cache] = entry._replace(node=node)
            path = target.root + cache
            appliance.agent.run([("write", path, data),
                                 set_attributes(path, node).command])
            return True
    return False


def verify(plan: Plan, base: Tree, scanner: Scanner, exact: bool) -> Listing:
    """`exact` is for file systems that store all that a Node says."""
    def essence(node: Node | None) -> object:
        return meaning(node) if exact else node and (node.kind, node.content)

    wanted = {path: entry and entry.node
              for path, entry in plan.entries.items()}
    records = scanner.records("stat", sorted(wanted))
    found = {path: record.node for path, record in records.items()}
    inherited = {node.inode: node.content
                 for node in map(base.get, wanted) if node and node.is_file}
    to_hash, to_read = {}, []
    for path, node in found.items():
        want = wanted[path]
        if not want or not node.is_file:
            continue
        found[path] = node._replace(content=want.content)
        if want.content in plan.texts:
            to_read.append(path)
        elif inherited.get(node.inode) != want.content:
            to_hash[path] = node

    digests = scanner.digests(to_hash)
    for path, node in to_hash.items():
        found[path] = node._replace(content=digests[node.inode])
    for path, (data,) in zip(to_read, scanner.agent.run(
            ("read", scanner.root + path) for path in to_read)):
        if data != plan.texts[found[path].content]:
            found[path] = found[path]._replace(content="")

    wrong = [path for path in wanted
             if essence(wanted[path]) != essence(found.get(path))]
    wrong = wrong or [names[0] for names in plan.files
                      if len({found[name].inode for name in names}) > 1]
    if wrong:
        raise UpdateError(f"{len(wrong)} files did not come out as planned, "
                          f"such as {wrong[0] or '/'}")
    return Listing(Tree(found), {node.inode: storage for node, storage, _
                                 in records.values()}, None)
