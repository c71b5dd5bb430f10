# SPDX-License-Identifier: GPL-2.0-or-later
"""One launch of the appliance, with the images that it needs."""

import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import count
from pathlib import Path

from . import kvm
from .appliance import PATIENCE, Appliance
from .bases import Cache, Contents, Upgrade, survey
from .disks import Drive
from .errors import ApplianceLost
from .images import Image, View, same_bytes
from .report import Display
from .rpmtools import RpmTools


class Session(ExitStack):
    """Attach images first; the appliance starts when a drive is asked for."""

    def __init__(self, cache: Cache, display: Display,
                 patience: int = PATIENCE) -> None:
        super().__init__()
        self.patience = patience
        self.cache = cache
        self.display = display
        self.sockets: list[Path] = []
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(
            prefix="qemu-hybrid-update."))).absolute()
        self._numbers = count()
        self._bases: dict[str, View] = {}
        self._upgrades: dict[tuple[str, str], Upgrade] = {}
        self._appliance: Appliance | None = None
        self._drives: dict[Path, Drive] = {}

    def new_socket(self) -> Path:
        return self._folder / f"{next(self._numbers)}.sock"

    def base(self, image: Image) -> View:
        if image.identity not in self._bases:
            view = self._bases[image.identity] = View(image, self.new_socket())
            self.callback(view.close)
            self.sockets.append(view.socket)
        return self._bases[image.identity]

    def launch(self) -> Appliance:
        if not self._appliance:
            self.display.subject = ""
            self.display.stage("starting the libguestfs appliance")
            self._appliance = self._start()
        return self._appliance

    def _start(self) -> Appliance:
        start = partial(Appliance, self.sockets, self._folder,
                        patience=self.patience)
        if not kvm.is_worth_trying(self.cache.folder):
            return start()
        try:
            return start(use_kvm=True)
        except ApplianceLost:
            self.display.stage("it does not start with KVM; emulating it")
        appliance = start()
        kvm.remember_failure(self.cache.folder)
        return appliance

    @cached_property
    def rpm_tools(self) -> RpmTools:
        return RpmTools(self.launch())

    def stop_appliance(self) -> None:
        if self._appliance:
            self._appliance.close()
            self._appliance = None

    def drive(self, socket: Path, is_scratch: bool = True) -> Drive:
        if socket not in self._drives:
            appliance = self.launch()
            self._drives[socket] = Drive(appliance, appliance.devices[socket],
                                         is_scratch)
        return self._drives[socket]

    def _contents(self, image: Image) -> Contents:
        if contents := self.cache.get(image.identity):
            return contents
        drive = self.drive(self.base(image).socket)
        self.display.subject = str(image.path)
        progress = self.display.stage("listing its files, once for all guests")
        contents = survey(drive, str(image.path), image.parent, progress)
        try:
            self.cache.put(image.identity, contents)
        except OSError as error:
            self.display.clear()
            print(f"qemu-hybrid: cannot keep listings in {self.cache.folder}: "
                  f"{error.strerror}; see --cache-dir", file=sys.stderr)
        return contents

    def upgrade(self, old: Image, new: Image) -> Upgrade:
        key = old.identity, new.identity
        if key not in self._upgrades:
            before, after = self._contents(old), self._contents(new)
            self._upgrades[key] = Upgrade(
                before, after, self.cache.descends(after, old.identity),
                partial(same_bytes, old, new))
        return self._upgrades[key]
