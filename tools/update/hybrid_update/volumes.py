# SPDX-License-Identifier: GPL-2.0-or-later
"""Carries out the plan for one file system, and checks the outcome."""

from contextlib import ExitStack, suppress

from .agent import Progress
from .disks import FileSystem
from .errors import UpdateError
from .merge.edits import edits, set_attributes
from .merge.plan import Plan, Step
from .merge.tree import Node, Side, Tree, meaning
from .scan import Scanner

LIBRARY_CACHE = "/etc/ld.so.cache"


def apply_plan(plan: Plan, base: Tree, target: FileSystem,
               sources: dict[Side, str], progress: Progress) -> list[Step]:
    """`target` holds `base` so far.  Returns further notes for the user."""
    work = list(edits(plan, base, target.root, sources))
    if not work:
        return []
    agent = target.appliance.agent
    notes = []
    with target.mounted(writable=True):
        agent.run_long(work, progress)
        if plan.run_ldconfig and not _run_ldconfig(plan, base, target):
            notes.append(Step("note", LIBRARY_CACHE, "could not be rebuilt; "
                              "run ldconfig in the guest"))
    # Mounted anew, so that what is checked comes from the image
    with target.mounted() as root:
        verify(plan, base, Scanner(agent, root, None, progress),
               exact=target.kind in ("ext", "xfs"))
    return notes


def _run_ldconfig(plan: Plan, base: Tree, target: FileSystem) -> bool:
    """Runs the appliance's ldconfig, so none of the guest's code is run."""
    appliance, view = target.appliance, "/mnt/ldconfig"
    entry, tmp = plan.entries.get(LIBRARY_CACHE), base.get("/tmp")
    if not (entry and entry.node.is_file and tmp and tmp.is_dir):
        return False
    with suppress(UpdateError), ExitStack() as stack:
        appliance.sh(f"mkdir -p {view}; mount -o bind,ro {target.root} {view}")
        stack.callback(appliance.run, "umount", "-R", view)
        appliance.sh(f"test ! -L {view}/tmp; mount -t tmpfs tmpfs {view}/tmp; "
                     f"ldconfig -X -i -r {view} -C /tmp/cache")
        (data,), = appliance.agent.run([("read", f"{view}/tmp/cache")])
        # It finds little in a guest of another architecture, or without /usr
        if len(data) > entry.node.size // 2:
            node = plan.with_text(entry.node, data)
            plan.entries[LIBRARY_CACHE] = entry._replace(node=node)
            path = target.root + LIBRARY_CACHE
            appliance.agent.run([("write", path, data),
                                 set_attributes(path, node).command])
            return True
    return False


def verify(plan: Plan, base: Tree, scanner: Scanner, exact: bool) -> None:
    """`exact` is for file systems that store all that a Node says."""
    def essence(node: Node | None) -> object:
        return meaning(node) if exact else node and (node.kind, node.content)

    wanted = {path: entry and entry.node
              for path, entry in plan.entries.items()}
    found = {path: record.node for path, record
             in scanner.records("stat", sorted(wanted)).items()}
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
