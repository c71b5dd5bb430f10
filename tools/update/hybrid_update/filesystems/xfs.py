# SPDX-License-Identifier: GPL-2.0-or-later
"""XFS."""

from contextlib import suppress

from ..disks import pairs
from ..errors import UpdateError
from ..listing import InodeMap
from . import quotas
from .common import FileSystem, Settings, Shape, Wishes


class Xfs(FileSystem):
    MOUNT = "mount -t xfs -o {mode},noatime,nouuid"
    SET_LABEL, GROW = "xfs_admin -L {label} {device}", "xfs_growfs -d {root}"
    NO_LABEL = "--"
    # By kind: the superblock's bit, and the option to count without enforcing
    QUOTAS = {"user": (0x1, "uqnoenforce"), "group": (0x40, "gqnoenforce"),
              "project": (0x8, "pqnoenforce")}
    FEATURES = {"bigtime": ("features_incompat", 0x8),
                "inobtcount": ("features_ro_compat", 0x8)}
    _quotas: list[str] = []

    def _mount(self, mode: str) -> str:
        # Mounted without them, it forgets its quotas and must count anew
        return super()._mount(",".join(
            [mode, *(self.QUOTAS[kind][1] for kind in self._quotas)]))

    def _facts(self, *names: str) -> dict[str, int]:
        text = self.appliance.run("xfs_db", "-r", "-c", "sb 0", "-c",
                                  " ".join(("print", *names)), self.device)
        return {key: int(value, 0) for key, value in pairs(text, "=").items()
                if key in names}

    def _shape(self) -> Shape:
        with suppress(UpdateError):
            flags = self._facts("qflags")["qflags"]
            self._quotas = [kind for kind, (bit, _) in self.QUOTAS.items()
                            if flags & bit]
        size, _ = self._replay()
        facts = self._facts("blocksize", "agblocks", "agcount", "agblklog",
                            "inopblog", "inodesize", "imax_pct",
                            "features_incompat", "features_ro_compat")
        settings = {"inode share": f"{facts['imax_pct']}%",
                    **{name: "on" for name, (field, bit)
                       in self.FEATURES.items() if facts[field] & bit},
                    **{f"{kind} quota": "on" for kind in self._quotas}}
        if self._quotas:
            with self.mounted(writable=True):
                settings |= quotas.read(self.appliance.agent, self.device,
                                        settings)
        return Shape(size, "", InodeMap(
            0, 1 << facts["agblklog"] + facts["inopblog"], facts["inodesize"],
            [group * facts["agblocks"] * facts["blocksize"]
             for group in range(facts["agcount"])]), settings)

    def prepare(self, settings: Settings, wishes: Wishes) -> None:
        self._quotas = quotas.kinds(settings)
        for name in self.FEATURES:
            if wishes.get(name):
                self._attempt("xfs_admin", "-O", f"{name}=1", self.device)
        if wishes:
            with self.mounted(writable=True):
                if share := wishes.get("inode share"):
                    self._attempt("xfs_growfs", "-m", share[:-1], self.root)
