# SPDX-License-Identifier: GPL-2.0-or-later
"""Finds the packages that dnf's settings keep from being upgraded."""

import re
from fnmatch import fnmatchcase

from .system import System
from .tree import Side, decode

# How a name shows in each
LOCKS = {"/etc/dnf/plugins/versionlock.list": r"(?m)^([^#!\s]\S*)-\d+:",
         "/etc/dnf/versionlock.toml": r'(?m)^name *= *"(.*)"'}
MAIN = "/etc/dnf/dnf.conf"
REPOSITORIES = ("/etc/yum.repos.d", "/etc/distro.repos.d",
                "/usr/share/dnf5/repos.d")
OVERRIDES = "/etc/dnf/repos.override.d"
FILES = (*LOCKS, MAIN,
         *(f"{folder}/*.repo" for folder in (*REPOSITORIES, OVERRIDES)))

Sections = dict[str, dict[str, str]]


def _sections(texts: list[bytes]) -> Sections:
    """An indented line goes on with the value before it."""
    sections: Sections = {}
    for text in texts:
        section = sections.setdefault("main", {})
        for title, name, value in re.findall(
                r"(?m)^\[(.+)\]|^(\w+)[ \t]*=(.*(?:\n[ \t#].*)*)",
                decode(text)):
            if title:
                section = sections.setdefault(title, {})
            else:
                section[name] = re.sub(r"(?m)^[ \t]*#.*", "", value).strip()
    return sections


def _excluded(section: dict[str, str]) -> list[str]:
    return " ".join(section.get(name, "") for name in (
        "exclude", "excludepkgs")).replace(",", " ").split()


def _settings(system: System, side: Side) -> tuple[list[str], Sections]:
    """What is excluded everywhere, and the enabled repositories."""
    def read(*folders: str) -> list[bytes]:
        return system.read([
            (side, path) for folder in folders
            for path in system.children(side, folder)
            if path.endswith(".repo")])

    sections = _sections(system.read([(side, MAIN)]) + read(*REPOSITORIES))
    everywhere = _excluded(sections.pop("main"))
    for glob, values in _sections(read(OVERRIDES)).items():
        for name in sections:
            if fnmatchcase(name, glob):
                sections[name] |= values
    return everywhere, {
        name: section for name, section in sections.items()
        if section.get("enabled", "").lower() not in ("0", "no", "false",
                                                      "off")}


def holds(system: System) -> dict[Side, list[str]]:
    """Each side's patterns of names."""
    settings = {side: _settings(system, side) for side in Side}
    # A repository hides only its own packages, and the base's are from these
    sources = settings[Side.BASE][1]
    found = {}
    for side, (everywhere, repositories) in settings.items():
        locks = system.read([(side, path) for path in LOCKS])
        found[side] = everywhere + [
            name for pattern, text in zip(LOCKS.values(), locks)
            for name in re.findall(pattern, decode(text))] + [
            glob for name, section in repositories.items()
            if name in sources or not sources for glob in _excluded(section)]
    return found
