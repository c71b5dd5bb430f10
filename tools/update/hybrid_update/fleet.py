# SPDX-License-Identifier: GPL-2.0-or-later
"""Updates guests in batches that share an appliance.

One guest's failure never stops the others.
"""

import json
import shutil
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from . import chain, images, pins, publish, switch, trial
from .bases import Cache
from .errors import DoesNotBoot, InUse, Refused, UpdateError
from .files import beside, write_atomically
from .guest import GuestMerge, Options
from .images import Image, View
from .merge.plan import Step
from .merge.tree import Side
from .programs import NbdServer
from .report import Display, Report
from .session import Session

REPORT = ".update-report"
FULL_BELOW = 1 << 20


@contextmanager
def reporting(report: Report) -> Iterator[None]:
    """Counts the time, and turns a failure into the guest's outcome."""
    start = time.monotonic()
    try:
        yield
    except Exception as error:
        # What a guest's disk holds is the guest's to choose, so even a fault
        # of ours that it sets off must not reach the others.
        message = (str(error) if isinstance(error, (UpdateError, OSError)) else
                   "a fault in qemu-hybrid; please report it\n"
                   + traceback.format_exc(-2).rstrip())
        if report.status in ("updated", "rolled-back"):
            report.steps.append(Step("note", "the host", message))
        else:
            report.status = ("in-use" if isinstance(error, InUse) else
                             "refused" if isinstance(error, Refused) else
                             "failed")
            report.message = message
            if isinstance(error, DoesNotBoot):
                report.console = error.console
    finally:
        report.seconds += time.monotonic() - start


@contextmanager
def _naming_full_disk(image: Path) -> Iterator[None]:
    """In the appliance, a full disk on the host is just an I/O error."""
    try:
        yield
    except Refused:
        raise
    except UpdateError as error:
        if shutil.disk_usage(image.parent).free < FULL_BELOW:
            raise UpdateError(f"there is no room left in {image.parent} "
                              f"({error})") from None
        raise


@dataclass
class _Job:
    report: Report
    guest: Image
    old: Image
    new: Image
    view: View
    target: NbdServer | None    # none in a dry run


@dataclass
class Fleet:
    base: Image | None          # none: whatever is published for each guest
    options: Options
    dry_run: bool
    batch_size: int
    cache: Cache
    display: Display
    tell: Callable[[Report], None]
    patience: int               # with the appliance, in seconds
    boot_seconds: int | None    # for a trial boot, if there is to be one
    _warmed: set[str] = field(default_factory=set)

    def update(self, paths: list[Path]) -> None:
        waiting = deque(paths)
        while waiting:
            with Session(self.cache, self.display, self.patience) as session:
                jobs: list[tuple[_Job, ExitStack]] = []
                while waiting and len(jobs) < self.batch_size:
                    report = Report(waiting.popleft())
                    held = session.enter_context(ExitStack())
                    job = None
                    with reporting(report):
                        # Waiting with a lock in hand could be for ever
                        job = self._prepare(report, session, held,
                                            wait=not self.base and not jobs)
                    if job:
                        jobs.append((job, held))
                    else:
                        self._finish(report, held)
                session.callback(session.stop_appliance)
                waiting.extendleft(reversed(self._run_batch(session, jobs)))

    def _prepare(self, report: Report, session: Session, held: ExitStack,
                 wait: bool) -> _Job | None:
        """What `held` takes is released when the guest is finished."""
        path = switch.locate(report.image)
        guest = images.inspect(path)
        old = images.base_of(guest)
        new = self.base or publish.newest(old)
        if new.identity != old.identity and not self.dry_run:
            held.enter_context(switch.exclusive(path, wait))
            guest = images.inspect(path)
            old = images.base_of(guest)
            switch.clean_up(path)
        report.base = new.path
        if new.identity == old.identity:
            report.status = "current"
            return None
        if new.depth_of(guest) is not None:
            raise Refused("the new base is this very image, or lies on it")
        if not self.base and _was_rolled_back(path, new):
            report.status = "held"
            report.message = (f"it was rolled back from {new.path}; use "
                              "--base to take that version again")
            return None
        if self.dry_run:
            chain.refuse_if_built_on(path)
        else:
            chain.check_replaceable(path, beside(path, switch.PREVIOUS))

        session.base(old)
        session.base(new)
        view = held.enter_context(closing(View(guest, session.new_socket())))
        report.steps += [Step("note", "the image", note)
                         for note in images.left_behind(guest)]
        target = None
        if not self.dry_run:
            held.callback(switch.clean_up, path)
            successor = beside(path, switch.NEXT)
            images.create_successor(guest, new, successor)
            target = images.serve(successor, guest.format,
                                  session.new_socket())
            held.callback(target.stop)
            session.sockets.append(target.socket)
        session.sockets.append(view.socket)
        return _Job(report, guest, old, new, view, target)

    def _run_batch(self, session: Session,
                   jobs: list[tuple[_Job, ExitStack]]) -> list[Path]:
        """Returns the guests that were not reached, if the appliance died."""
        for i, (job, held) in enumerate(jobs):
            appliance = None
            with reporting(job.report):
                appliance = session.launch()
                session.upgrade(job.old, job.new)
                job.report.status = "planned"
            # What is done once for all is no part of any one guest's time
            job.report.seconds = 0
            if job.report.status == "planned":
                with reporting(job.report), _naming_full_disk(job.guest.path):
                    self._merge(session, job)
            self._finish(job.report, held)
            if not (appliance and appliance.alive()):
                return [job.report.image for job, _ in jobs[i + 1:]]
        return []

    def _merge(self, session: Session, job: _Job) -> None:
        report, base = job.report, session.base(job.new)
        self.display.subject = str(report.image)
        drives = {Side.OLD: session.drive(session.base(job.old).socket),
                  Side.GUEST: session.drive(job.view.socket),
                  Side.BASE: session.drive(base.socket)}
        with closing(GuestMerge(
                session.upgrade(job.old, job.new), drives,
                partial(job.view.written_over, job.old), self.options,
                session.rpm_tools, report, self.display)) as merge:
            merge.plan()
            if report.conflicts:
                report.status = "conflict"
            if report.conflicts or not job.target:
                return
            merge.apply(session.drive(job.target.socket, is_scratch=False),
                        {Side.GUEST: job.view.data, Side.BASE: base.data})

        job.target.check()
        job.target.stop()
        successor = beside(job.guest.path, switch.NEXT)
        if self.boot_seconds:
            self.display.stage("booting the result")
            with closing(View(images.inspect(successor),
                              session.new_socket())) as view:
                trial.boot(view.socket, merge.layout.disk,
                           session.launch().use_kvm, self.boot_seconds)
        if job.new.identity not in self._warmed:
            self._warmed.add(job.new.identity)
            self.display.stage("copying the new base's boot to the fast disk")
            images.warm(job.new)
        self.display.stage("switching")
        followed = pins.Pins(*(ranges and merge.follow(ranges)
                               for ranges in pins.read(job.guest)))
        report.steps += [
            Step("note", "the image", problem) for problem in
            pins.write(successor, followed, session.new_socket())]
        images.finish_successor(job.guest, successor)
        switch.replace(job.guest.path, successor, switch.PREVIOUS,
                       job.view.close)
        report.status = "updated"
        images.record_name(job.guest.path)

    def _finish(self, report: Report, held: ExitStack) -> None:
        with reporting(report):
            held.close()
        if not self.dry_run and report.base and report.status != "current":
            # The same report goes to standard output
            with suppress(OSError):
                write_atomically(
                    beside(report.image.resolve(), REPORT),
                    json.dumps(report.to_json(), indent=2).encode(),
                    like=report.image)
        self.tell(report)


def _was_rolled_back(path: Path, new: Image) -> bool:
    with suppress(UpdateError):
        undone = images.inspect(beside(path, switch.UNDONE))
        return images.base_of(undone).identity == new.identity
    return False


def roll_back(image: Path, session: Session) -> Report:
    report = Report(image)
    with reporting(report), ExitStack() as held:
        path = switch.locate(image)
        held.enter_context(switch.exclusive(path, wait=False))
        switch.clean_up(path)
        previous = beside(path, switch.PREVIOUS)
        if not previous.exists():
            raise Refused(f"there is no {previous} to go back to")
        held.callback(switch.clean_up, path)
        chain.check_replaceable(previous)
        # It must open, with all its tiers
        restored = images.inspect(previous)
        View(restored, session.new_socket()).close()
        report.base = images.base_of(restored).path
        switch.replace(path, previous, switch.UNDONE)
        report.status = "rolled-back"
        images.record_name(path)
        report.message = ("what the guest wrote since the update is in "
                          f"{beside(path, switch.UNDONE)}")
    return report
