# SPDX-License-Identifier: GPL-2.0-or-later
"""ext2, ext3 and ext4."""

from ..disks import pairs
from ..errors import Refused
from ..listing import InodeMap
from ..ranges import Ranges
from . import quotas
from .common import RESERVED, FileSystem, Settings, Shape, Wishes


class Ext(FileSystem):
    # Lazy initialisation would write all inode tables into the overlay
    MOUNT = "mount -t ext4 -o {mode},noatime,noinit_itable"
    SET_LABEL, GROW = "e2label {device} {label}", "resize2fs {device}"
    BOOT_SECTORS = 1024
    # From the name that dumpe2fs has to the option of tune2fs
    OPTIONS = {"maximum mount count": "-c", "check interval": "-i",
               "reserved blocks uid": "-u", "reserved blocks gid": "-g",
               "errors behavior": "-e", RESERVED: "-m"}
    EXTENDED_OPTIONS = {"mount options": "mount_opts", "raid stride": "stride",
                        "raid stripe width": "stripe_width",
                        "default directory hash": "hash_alg"}
    FEATURES = ("has_journal", "casefold", "dir_index", "ea_inode", "encrypt",
                "fast_commit", "large_dir", "project", "stable_inodes",
                "verity")
    # Those would have all metadata rewritten.  The rest are no one's choice.
    FIXED_FEATURES = ("64bit", "inline_data", "metadata_csum", "mmp")

    def _shape(self) -> Shape:
        size, _ = self._replay()
        head, groups = self.appliance.sh(
            f"dumpe2fs -h {self.device}; echo @@; dumpe2fs -g {self.device} "
            "2>/dev/null | cut -d: -f7").rsplit("@@\n", 1)
        facts = {key.lower(): value for key, value in pairs(head, ":").items()}
        if facts["filesystem state"] != "clean":
            raise Refused(f"{self._name} is {facts['filesystem state']}; "
                          "repair it with fsck")
        settings = self._settings(facts)
        if quotas.kinds(settings):
            with self.mounted(writable=True):
                settings |= quotas.read(self.appliance.agent, self.device,
                                        settings)
        return Shape(
            size, self.drive.digests(list(self.partition.placement.outward(
                Ranges([(0, self.BOOT_SECTORS)])))),
            InodeMap(1, int(facts["inodes per group"]),
                     int(facts.get("inode size", 128)),
                     [int(block) * int(facts["block size"])
                      for block in groups.split()[1:]]), settings)

    def _settings(self, facts: dict[str, str]) -> Settings:
        share = int(facts["reserved block count"]) / int(facts["block count"])
        return {
            **{key: facts[key].split(" (")[0] for key in (
                *self.OPTIONS, *self.EXTENDED_OPTIONS) if key in facts},
            RESERVED: f"{share:.1%}",
            **{f"mount option {name}": "on" for name
               in facts["default mount options"].split() if name != "(none)"},
            **{name: "on" for name in facts["filesystem features"].split()
               if name in self.FEATURES + self.FIXED_FEATURES},
            **{f"{kind} quota": "on" for kind in quotas.KINDS
               if f"{kind} quota inode" in facts}}

    def prepare(self, settings: Settings, wishes: Wishes) -> None:
        # Quotas come last, since those of projects need that feature
        for key in sorted(wishes, key=lambda key: (
                key.endswith(" quota"), bool(wishes[key]), key)):
            value, sign = wishes[key] or "", "" if wishes[key] else "^"
            if key in self.OPTIONS:
                option = self.OPTIONS[key], value.lower().rstrip("%").replace(
                    " read-only", "-ro") + "s" * (key == "check interval")
            elif key in self.EXTENDED_OPTIONS:
                none = "" if key == "mount options" else "0"
                option = "-E", f"{self.EXTENDED_OPTIONS[key]}={value or none}"
            elif key.startswith("mount option "):
                option = "-o", sign + key.split()[-1]
            elif key in self.FEATURES:
                option = "-O", sign + key
            elif key.endswith(" quota"):
                option = "-Q", sign + quotas.OPTIONS[key.split()[0]]
            else:
                continue
            self._attempt("tune2fs", *option, self.device)
