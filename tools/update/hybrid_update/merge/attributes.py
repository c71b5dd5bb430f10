# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of everything about a file but its contents."""

from .accounts import ACLS
from .records import Chooser
from .tree import Node

ACCESS_ACL = ACLS[0]


def _permissions(node: Node) -> tuple[int, str | None]:
    """An ACL repeats the mode's bits, so the two must come from one side."""
    return node.mode, dict(node.xattrs).get(ACCESS_ACL)


def _other_xattrs(node: Node | None) -> dict[str, str]:
    return {key: value for key, value in (node.xattrs if node else ())
            if key != ACCESS_ACL}


def merge_attributes(chooser: Chooser, old: Node | None, guest: Node,
                     base: Node, result: Node) -> Node:
    """Returns `result` with the merged owner, mode, attributes and flags."""
    mode, acl = chooser.pick("the permissions", old and _permissions(old),
                             _permissions(guest), _permissions(base))
    xattrs = chooser.records("the attribute", _other_xattrs(old),
                             _other_xattrs(guest), _other_xattrs(base))
    if acl:
        xattrs[ACCESS_ACL] = acl
    were = old.flags if old else 0
    return result._replace(
        mode=mode, xattrs=tuple(sorted(xattrs.items())),
        uid=chooser.pick("the owner", old and old.uid, guest.uid, base.uid),
        gid=chooser.pick("the group", old and old.gid, guest.gid, base.gid),
        project=chooser.pick("the project", old.project if old else 0,
                             guest.project, base.project),
        flags=were ^ ((were ^ guest.flags) | (were ^ base.flags)))
