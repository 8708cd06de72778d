"""Show which recorded answers the code no longer gives: `python -m tests.net [NAME ...]`."""

import argparse
import logging
import sys
import traceback

import torch

from tests.net import records
from tests.net.answers import differences
from tests.net.cases import CASES


def parse():
    parser = argparse.ArgumentParser("python -m tests.net", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="run only the cases whose names start so")
    add("--record", action="store_true", help="keep the answers that changed")
    add("--list", action="store_true", help="print the names of the cases")
    add("--lines", type=int, default=8, help="differences to show of each case (default: 8)")
    add("--tolerance", type=float, default=2e-3, help="relative, for numbers (default: 0.002)")
    args = parser.parse_args()
    for start in args.names:
        if not any(name.startswith(start) for name in CASES):
            parser.error(f"no case starts with {start!r}. See --list")
    return args


def compare(name, args):
    """How the case's answer differs from its record."""
    try:
        found = records.answer(name)
    except Exception:
        return ["FAILED", *traceback.format_exc(limit=-1).splitlines()[1:]]
    try:
        lines = list(differences(records.recorded(name), found, args.tolerance))
    except FileNotFoundError:
        lines = ["has no record"]
    if lines and args.record:
        records.record(name, found)
    return lines


def main():
    args = parse()
    names = [name for name in CASES if name.startswith(tuple(args.names or [""]))]
    if args.list:
        print(*names, sep="\n")
        return 0
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    changed = 0
    for name in names:
        lines = compare(name, args)
        if lines:
            changed += 1
            print(name, *lines[: args.lines], sep="\n    ", flush=True)
        if len(lines) > args.lines:
            print(f"    and {len(lines) - args.lines} more")
    print(f"{changed} of {len(names)} answers changed.")
    return int(changed > 0 and not args.record)


if __name__ == "__main__":
    sys.exit(main())
