"""The command's flags and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from torch_c2st import __version__
from torch_c2st.render.wording import printable

_EPILOG = """examples:
  c2st test old.csv new.csv --y price
  c2st test old.csv new.csv --y price --x carat,depth --json
  c2st test all.csv --group site --y price --fail-on-reject
  c2st diagnose old.xlsx new.parquet --y price --tolerance 50 --report out.html
  c2st test before.csv after.csv --pair prompt_id --y answer
  c2st adapt old.csv new.csv later.csv --y price --prediction guess --output corrected.csv
  c2st shares old.csv unlabelled.csv --y species
  c2st scan all.csv --time date --y price
  c2st weights new.csv old.csv --y price > weights.csv

files: CSV and TSV (compressed too), Parquet, xlsx, Stata, JSON Lines, npy, npz, safetensors, pt,
  or a folder of Parquet files, which may be of any size
exit status: 0 ran, 1 rejected under --fail-on-reject, 2 bad input"""
_MANY: dict[str, Any] = {"action": "append", "default": []}
_COLUMNS: dict[str, Any] = _MANY | {"metavar": "COLUMNS"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"c2st: error: {printable(message)}. See '{self.prog} --help'.\n")


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, or 'tab'")
    return text


def _add_columns(parser: argparse.ArgumentParser, command: str) -> None:
    files = {
        "scan": "the stream, in order",
        "adapt": "old rows, new rows with some labels, and perhaps later rows to correct",
    }.get(command, "a file or folder for each group, or one with --group")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=files)
    add = parser.add_argument_group("columns (separate several with commas)").add_argument
    response = "the response, to leave out of X" if command == "weights" else "the response"
    add("--y", **_COLUMNS, help=response)
    add("--x", **_COLUMNS, help="what to adjust for (default: the other usable columns)")
    add("--ignore", **_COLUMNS, help="leave these out of the default X")
    add("--categorical", **_COLUMNS, help="read these as categories, even if they hold numbers")
    add("--numeric", **_COLUMNS, help="read these as numbers, even if stored as categories")
    add("--y-file", **_MANY, type=Path, metavar="FILE", help="Y on its own, once for each FILE")
    if command != "scan":
        add("--group", metavar="COLUMN", help="splits one file into groups")
        add("--cluster", metavar="COLUMN", help="names clusters of dependent rows")
        add("--only", **_COLUMNS, help="the values of --group to compare, in this order")
    if command in ("test", "diagnose"):
        add("--pair", metavar="ID", help="names the input that each row answers: an exact test")
        add("--count", metavar="COLUMN", help="each row's count, in a table of counts")
    if command in ("test", "diagnose", "adapt"):
        add("--weight", metavar="COLUMN", help="1 over the chance that each row was sampled")
    if command not in ("weights", "shares"):
        add("--time", metavar="COLUMN", help="each row's date or number, if rows came over time")
    if command in ("test", "diagnose"):
        add("--no-time", action="store_true", help="rows are independent, whatever their order")
    add(
        "--missing",
        choices=("raise", "drop", "keep"),
        default="raise",
        help="on missing values: stop (the default), drop the rows, or keep them in X",
    )


def _add_settings(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("test and output").add_argument
    add("--seed", type=int, default=0, help="the same seed gives the same result (default: 0)")
    add("--device", help="such as cuda (default: cpu)")
    add("--json", action="store_true", help="print JSON in place of text")
    if command == "weights":
        add("--output", type=Path, metavar="FILE", help="write the weights to a file")
        add("--save", type=Path, metavar="FILE", help="keep the fitted ratio, for load_ratio")
        add("--clip", type=float, metavar="WEIGHT", help="the largest weight")
        add("--flatten", type=float, default=1.0, metavar="POWER", help="from 0 to 1 (default: 1)")
    else:
        add("--alpha", type=float, default=0.05, help="the level (default: 0.05)")
        written = "the last file's corrected predictions" if command == "adapt" else "the JSON"
        add("--output", type=Path, metavar="FILE", help=f"write {written} to a file")
        add("--report", type=Path, metavar="FILE", help="write a self-contained HTML page")
    if command == "shares":
        add("--loss", metavar="COLUMN", help="estimate the mean of this column of the first group")
        add("--prediction", **_COLUMNS, help="with --loss: the model's outputs, in both groups")
    elif command == "adapt":
        add("--prediction", **_COLUMNS, help="the model's number, or its chance of each class")
        add("--loss", choices=("error", "log", "squared", "absolute"), help="what is fitted")
        add("--save", type=Path, metavar="FILE", help="keep the remedy, for load_remedy")
    elif command != "weights":
        add("--fail-on-reject", action="store_true", help="exit with 1 if Y given X changed")
    if command in ("diagnose", "adapt"):
        add("--metric", metavar="NAME", help="what matters most, such as recall, auc or mae")
        add("--threshold", type=float, metavar="P", help="the probability that raises a flag")
    if command == "test":
        add("--method", default="auto", help="such as gcm or mmd-quadratic (default: auto)")
    if command == "diagnose":
        add(
            "--loss",
            metavar="COLUMN",
            help="split this column's gap in place of Y's; with --prediction, one of error, log, "
            "squared and absolute",
        )
        add("--prediction", **_COLUMNS, help="a model's prediction, or its chance of each class")
        add(
            "--tolerance",
            type=float,
            metavar="GAP",
            help="the largest gap that does not matter, in units of the loss or of Y",
        )
        add(
            "--direction",
            choices=("both", "up", "down"),
            default="both",
            help="which way a gap may not pass the tolerance (default: both)",
        )
        add(
            "--purpose",
            choices=("monitor", "compare"),
            default="monitor",
            help="advice for a model (the default), or the gap between two populations",
        )
        add(
            "--rows",
            action=argparse.BooleanOptionalAction,
            help="show some of the data's own rows in --report (default: unless comparing)",
        )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (needed only if a file is ambiguous)")
    add, add_either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--encoding", help="of files that are not Unicode, such as cp1251")
    add("--delimiter", type=_delimiter, help="one character, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")
    add_either("--header-row", type=int, metavar="N", help="the row that names the columns")
    add_either("--no-header", action="store_true", help="no row does; they are 0, 1 and so on")
    add("--sheet", help="of a workbook with several")
    add("--spellings", choices=("same", "distinct"), help="for a column with both Yes and yes")
    add("--na", **_MANY, metavar="TEXT", help="another way that a missing value is written")


def build_parser() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        "c2st",
        description="Two samples differ in X. Is Y given X still the same?",
        epilog=_EPILOG,
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=f"c2st {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in (
        ("test", "test whether Y given X differs between groups"),
        ("diagnose", "say what changed, where, by how much, and what to do"),
        ("adapt", "find what helps a model on the new rows, and correct its predictions"),
        ("shares", "estimate the classes' shares in a second group that has no labels yet"),
        ("scan", "find when Y given X changed in one stream"),
        ("weights", "weight the second group's rows so that they resemble the first's"),
    ):
        response = "" if name == "weights" else " --y COLUMNS"
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=_EPILOG,
            formatter_class=raw,
            usage=f"%(prog)s FILE [FILE ...]{response} [options]",
            allow_abbrev=False,
            prog=f"c2st {name}",
        )
        absent = ("group", "cluster", "time", "pair", "count", "weight", "loss", "report", "save")
        command.set_defaults(**dict.fromkeys(absent))
        command.set_defaults(prediction=[], only=[], method="auto", fail_on_reject=False)
        command.set_defaults(no_time=False)
        _add_columns(command, name)
        _add_settings(command, name)
        _add_reading(command)
    return parser
