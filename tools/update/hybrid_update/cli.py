# SPDX-License-Identifier: GPL-2.0-or-later
"""The command lines of `qemu-hybrid update` and `qemu-hybrid publish`."""

import argparse
import json
import signal
import sys
import time
from collections import Counter
from pathlib import Path

from . import images, publish
from .appliance import PATIENCE
from .bases import Cache, default_cache_folder
from .errors import UpdateError
from .fleet import Fleet, roll_back
from .guest import Options
from .merge.rules import Rule, parse_rules
from .merge.tree import Side
from .report import Display, Report, format_step, printable, step_json
from .session import Session

FAILED, IN_USE, CONFLICT, INTERRUPTED = 1, 3, 5, 130
DEFAULT_RULES = Path(__file__).with_name("default.rules")
HOST_RULES = Path("/etc/qemu-hybrid/update.rules")
# libguestfs takes 255 disks, and a guest needs up to four
MAX_BATCH = 60
BOOT_SECONDS, MAX_SECONDS = 600, 86400

UPDATE_HELP = """examples:
  qemu-hybrid update vm.hyb --base base-v2.hyb --dry-run
  qemu-hybrid update vm*.hyb --base base-v2.hyb --prefer guest
  qemu-hybrid update vm.hyb --published
  qemu-hybrid update vm.hyb --rollback

exit status: 0 done, 1 failed or refused, 2 bad usage, 3 in use, 5 conflicts.
With --published it is 0 even if a guest stays on its old base."""

PUBLISH_HELP = """examples:
  qemu-hybrid publish base-v2.hyb
  qemu-hybrid publish rebuilt.hyb --replaces base.hyb
  qemu-hybrid publish base-v2.hyb --withdraw"""


def _batch_size(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MAX_BATCH:
        raise argparse.ArgumentTypeError(f"must be from 1 to {MAX_BATCH}")
    return int(text)


def _seconds(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MAX_SECONDS:
        raise argparse.ArgumentTypeError(
            f"must be a number of seconds from 1 to {MAX_SECONDS}")
    return int(text)


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"qemu-hybrid {command}", allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    if command == "update":
        parser.description = ("Put stopped guests on a new base, and keep "
                              "their own changes.")
        parser.epilog = UPDATE_HELP
        add("images", nargs="+", type=Path, metavar="IMAGE")
        goal = parser.add_mutually_exclusive_group(required=True).add_argument
        goal("--base", type=Path, help="the new base")
        goal("--published", action="store_true",
             help="take the newest published base, if there is one")
        goal("--rollback", action="store_true",
             help="go back to the image as it was before the last update")
        add("--prefer", choices=("guest", "base"),
            help="settle conflicts for this side, and keep the losing "
            "versions in the guest under /hybrid-conflicts")
        add("--rules", type=Path, action="append", default=[], metavar="FILE",
            help="more rules for paths that both sides changed")
        add("-n", "--dry-run", action="store_true",
            help="show the plan and change nothing")
        add("--batch", type=_batch_size, default=8, metavar="N",
            help="guests that share one appliance (default: 8)")
        add("--verify-boot", action="store_true",
            help="boot the result in a throw-away layer, without a network, "
            "and switch only if it comes up")
        add("--boot-timeout", type=_seconds, metavar="SECONDS",
            help=f"for that boot (default: {BOOT_SECONDS})")
    else:
        parser.description = ("Offer a new base to the guests of an old one; "
                              "each takes it with\n`qemu-hybrid update "
                              "--published`.")
        parser.epilog = PUBLISH_HELP
        add("base", type=Path, metavar="NEW-BASE")
        add("--replaces", type=Path, metavar="OLD-BASE",
            help="default: the one beside NEW-BASE that it was cloned from")
        add("--withdraw", action="store_true", help="take the offer back")
    add("--cache-dir", type=Path, default=default_cache_folder(),
        metavar="DIR",
        help="where listings of bases are kept (default: %(default)s)")
    add("--timeout", type=_seconds, default=PATIENCE, metavar="SECONDS",
        help="give up on an appliance that neither answers nor uses a disk "
        "for this long (default: %(default)s)")
    add("--json", action="store_true", help="report as JSON")
    add("-v", "--verbose", action="store_true", help="list every change")
    add("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def _rules(files: list[Path]) -> list[Rule]:
    host = [HOST_RULES] if HOST_RULES.exists() else []
    return [rule for path in (DEFAULT_RULES, *host, *files)
            for rule in parse_rules(path.read_bytes(), str(path))]


def _update(args: argparse.Namespace, display: Display) -> int:
    reports = []

    def tell(report: Report) -> None:
        reports.append(report)
        display.clear()
        if not args.json:
            bad = report.status not in ("updated", "current", "rolled-back")
            print(report.to_text(args.verbose or args.dry_run), flush=True,
                  file=sys.stderr if bad and not args.dry_run else sys.stdout)

    cache = Cache(args.cache_dir)
    paths = list({path.resolve(): path for path in args.images}.values())
    if args.rollback:
        with Session(cache, display) as session:
            for path in paths:
                tell(roll_back(path, session))
    else:
        options = Options(
            _rules(args.rules), args.prefer and Side(args.prefer),
            time.strftime("/hybrid-conflicts/%Y%m%d-%H%M%S", time.gmtime()))
        Fleet(args.base and images.inspect_base(args.base), options,
              args.dry_run, args.batch, cache, display, tell, args.timeout,
              (args.boot_timeout or BOOT_SECONDS) if args.verify_boot else None
              ).update(paths)

    counts = Counter(report.status for report in reports)
    if args.json:
        reports.sort(key=lambda report: paths.index(report.image))
        print(json.dumps({"guests": [each.to_json() for each in reports]},
                         indent=2))
    elif len(reports) > 1:
        print(", ".join(f"{n} {status}" for status, n in counts.most_common()))
    if counts["conflict"] and not args.json:
        print("Settle conflicts with --prefer guest|base, or with --rules.",
              file=sys.stderr)
    if args.published:
        return 0
    if counts["failed"] or counts["refused"]:
        return FAILED
    if counts["conflict"]:
        return CONFLICT
    return IN_USE if counts["in-use"] else 0


def _publish(args: argparse.Namespace, display: Display) -> int:
    new = images.inspect_base(args.base)
    old = (images.inspect_base(args.replaces) if args.replaces
           else publish.predecessor(new))
    steps = []
    if args.withdraw:
        publish.withdraw(old, new)
        summary = f"{new.path} no longer replaces {old.path}"
    else:
        publish.check(old, new)
        with Session(Cache(args.cache_dir), display, args.timeout) as session:
            session.base(old)
            session.base(new)
            session.callback(session.stop_appliance)
            steps = session.upgrade(old, new).steps()
        publish.publish(old, new)
        summary = f"{new.path} replaces {old.path}; {len(steps)} paths differ"
    display.clear()
    if args.json:
        print(json.dumps({"base": str(new.path), "replaces": str(old.path),
                          "published": not args.withdraw,
                          "changes": list(map(step_json, steps))}, indent=2))
    else:
        print(printable(summary),
              *(map(format_step, steps) if args.verbose else ()), sep="\n")
    return 0


def main(argv: list[str]) -> int:
    if not argv or argv[0] not in ("update", "publish"):
        print("usage: qemu-hybrid update|publish --help", file=sys.stderr)
        return 2
    parser = _parser(argv[0])
    args = parser.parse_intermixed_args(argv[1:])
    if argv[0] == "update" and args.rollback and (
            args.dry_run or args.prefer or args.rules):
        parser.error("--rollback takes no --dry-run, --prefer or --rules")
    if argv[0] == "update" and args.verify_boot and (args.rollback
                                                     or args.dry_run):
        parser.error("with --rollback or --dry-run there is no result for "
                     "--verify-boot to boot")
    if argv[0] == "update" and args.boot_timeout and not args.verify_boot:
        parser.error("--boot-timeout needs --verify-boot")
    display = Display(args.quiet)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return (_update if argv[0] == "update" else _publish)(args, display)
    except (UpdateError, OSError) as error:
        message, status = str(error), FAILED
    except KeyboardInterrupt:
        message, status = "interrupted; every image is whole", INTERRUPTED
    display.clear()
    print(f"qemu-hybrid {argv[0]}:", *map(printable, message.split("\n")),
          file=sys.stderr)
    return status
