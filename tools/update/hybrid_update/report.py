# SPDX-License-Identifier: GPL-2.0-or-later
"""What the user is told: progress, and the outcome for each guest."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from .agent import Progress
from .merge.plan import Step
from .merge.tree import encode

# Steps that need attention, and are shown without being asked for
NOTABLE = ("conflict", "settle", "note")
CONSOLE_LINES = 20
OUTCOMES = {
    "updated": "updated to {base}",
    "planned": "can be updated to {base}",
    "current": "is up to date",
    "rolled-back": "rolled back to {base}",
    "held": "stays on its base",
    "conflict": "not updated, because of conflicts",
    "in-use": "not updated",
    "refused": "not updated",
    "failed": "not updated",
}


def printable(text: str) -> str:
    """A guest chooses its file names; they must not drive the terminal."""
    return "".join(c if c.isprintable() else
                   "".join(f"\\x{byte:02x}" for byte in encode(c))
                   for c in text)


def format_step(step: Step) -> str:
    return printable(
        f"  {step.action:9}{step.path}"
        + (f": {step.detail}" if step.detail else "")
        + (f" (the other version is {step.kept})" if step.kept else ""))


def step_json(step: Step) -> dict[str, str]:
    """JSON has no bytes: a path that is not UTF-8 is also given in hex."""
    fields = {key: encode(value).decode("utf-8", "backslashreplace")
              for key, value in step._asdict().items() if value}
    if fields["path"] != step.path:
        fields["path-hex"] = encode(step.path).hex()
    return fields


@dataclass
class Report:
    image: Path
    status: str = "failed"
    message: str = ""
    base: Path | None = None
    steps: list[Step] = field(default_factory=list)
    seconds: float = 0
    files_examined: int = 0
    bytes_read: int = 0
    console: str | None = None  # of a trial boot that failed

    @property
    def conflicts(self) -> list[Step]:
        return [step for step in self.steps if step.action == "conflict"]

    def to_json(self) -> dict[str, object]:
        return {"image": str(self.image), "status": self.status,
                "message": self.message, "base": self.base and str(self.base),
                "seconds": round(self.seconds, 2),
                "files-examined": self.files_examined,
                "bytes-read": self.bytes_read,
                "steps": list(map(step_json, self.steps)),
                **({} if self.console is None else {"console": self.console})}

    def to_text(self, verbose: bool) -> str:
        head = f"{self.image}: " + OUTCOMES[self.status].format(base=self.base)
        if self.status == "updated":
            head += f" in {self.seconds:.1f} s"
        if self.status in ("updated", "planned") and self.steps:
            counts = Counter(step.action for step in self.steps)
            head += " (" + ", ".join(f"{count} {action}" for action, count
                                     in counts.most_common()) + ")"
        if self.message:
            head += ": " + " ".join(self.message.split("\n"))
        shown = [] if self.message else [
            step for step in self.steps if verbose or step.action in NOTABLE]
        console = (self.console or "").splitlines()[-CONSOLE_LINES:]
        return "\n".join([printable(head), *map(format_step, shown),
                          *(f"  | {printable(line)}" for line in console)])


class Display:
    """One line that is redrawn on a terminal; a line per stage elsewhere."""

    def __init__(self, quiet: bool) -> None:
        self.subject = ""
        self._quiet = quiet
        self._redraw = sys.stderr.isatty() and not quiet

    def stage(self, what: str) -> Progress:
        text = printable(f"{self.subject}: {what}" if self.subject else what)

        def progress(done: int, total: int) -> None:
            if done:
                bar = "#" * (20 * done // total)
                self._show(f"{text} [{bar:20}] {100 * done // total}%")

        self._show(text)
        return progress

    def _show(self, text: str) -> None:
        if self._redraw:
            # With wrapping off, a long line cannot scroll
            sys.stderr.write(f"\r\033[K\033[?7l{text}\033[?7h")
        elif not self._quiet:
            sys.stderr.write(f"{text}\n")
        sys.stderr.flush()

    def clear(self) -> None:
        if self._redraw:
            self._show("")
