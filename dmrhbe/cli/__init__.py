"""The command. This file has its arguments and exit codes, and imports nothing heavy, so that help comes at once.

Then read `commands`, which takes its `inputs`, starts a `cluster`, fits the `smoothing` and writes the `results`.
`status` is what it says on the way. `outliers` is the command for a table's anomalies.
"""

from __future__ import annotations

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from dmrhbe import __version__
from dmrhbe.errors import InputError, StoreError

_POINTS = "Zarr, .zarr.zip, .npy, .npz, a text table, JSON Lines, .xlsx, or a Parquet file or folder; a path or a URL"
# The library's arguments that are flags here: at the start of a message, or in advice such as rtol=0.
_FLAGS = (
    "rtol|confidence|floor|method|guarantee|seed|shard_rows|leave_one_out|bandwidth|kernel|power|metric|bounds|scales"
)
_ARGUMENT = re.compile(rf"^({_FLAGS})(?= must| needs)|(?<= )({_FLAGS})=[\"']?([\w.]+)[\"']?(?![\w/])")


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = _parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
        module = importlib.import_module(f"dmrhbe.cli.{'outliers' if options.command == 'outliers' else 'commands'}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(module, options.command)(options)
    except (InputError, StoreError) as error:
        _complain("error", error.command_text)
        return 2
    except MemoryError as error:
        _complain("error", f"out of memory; try a smaller --shard-rows, or a cluster with more memory. {error}")
        return 2
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    except BrokenPipeError:  # as after `| head`
        return 141
    return 0


def _joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--bounds -1:1` or `--missing -1e30` for another flag."""
    words: list[str] = []
    for word in arguments:
        if words[-1:] in (["--bounds"], ["--missing"]) and not re.match(r"--[a-z]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    # argparse drops a value of two dashes. Blanks around a marker do not count.
    return [f"{word} " if word == "--missing=--" else word for word in words]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dmrhbe", description="The anomalies and the kernel density of large tables.")
    parser.add_argument("--version", action="version", version=f"dmrhbe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    _outliers_command(commands)

    def command(name: str, summary: str, points: str, out: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary)
        parser.add_argument("points", metavar="POINTS", help=points)
        parser.add_argument("--out", required=True, metavar="FILE", help=out)
        parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
        parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return parser

    kde = command(
        "kde",
        "write the log density at every point, or at other queries",
        f"{_POINTS}; or what partition or build wrote",
        "a name that ends in .csv, .tsv, .parquet or .zarr, or - for CSV on standard output; "
        "run a killed job to .zarr again and it resumes",
    )
    which = kde.add_mutually_exclusive_group()
    which.add_argument("--queries", metavar="FILE", help="where to evaluate the density (default: at the points)")
    which.add_argument("--leave-one-out", action="store_true", help="leave each point out of its own density")
    kde.add_argument(
        "--top",
        type=int,
        metavar="K",
        help="write only the K rows of least density, certified, lowest first; each point is left out of its own",
    )
    _kernel_arguments(kde)
    _density_arguments(kde)
    _accuracy_arguments(kde)
    partition = command("partition", "rewrite points as Zarr shards of near neighbours", _POINTS, "the new Zarr store")
    build = command("build", "save an index that kde can reuse", f"{_POINTS}; or what partition wrote", "the index")
    _kernel_arguments(build)
    for each in (partition, build):
        each.set_defaults(metric=None, bounds=None, scales=None)
    for each in (kde, partition, build):
        _table_arguments(each, carries_ids=each is kde)
        _cluster_arguments(each)
    return parser


def _outliers_command(commands: Any) -> None:
    summary = "list a table's most anomalous rows, with the columns that set them apart"
    parser = commands.add_parser("outliers", help=summary, description=summary)
    add = parser.add_argument
    add("tables", nargs="+", metavar="FILE", help=f"{_POINTS}. Several are read as one table")
    add("--top", type=int, default=20, metavar="K", help="how many rows to list (default: 20)")
    add("--out", metavar="FILE", help="also write them to a .csv, .tsv, .parquet or .zarr; or - for CSV instead")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--quiet", action="store_true", help="print only notes and errors")
    add = parser.add_argument_group("tables", "Give a column by its name, or by its place from 1.").add_argument
    add("--columns", metavar="A,B,...", help="the columns to compare (default: all numbers and categories)")
    add("--id", metavar="COLUMN", help="the column to show beside each row (default: one that holds ids)")
    _reading_arguments(add)
    _cluster_arguments(parser, shards=False)


def _kernel_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("kernel").add_argument
    add(
        "--bandwidth",
        metavar="H|RULE",
        help="a number, one a column (0.5,20), a covariance ('1,0.5;0.5,2', or a file), "
        "or the rule scott (default), silverman, robust, isj, cv or cv_columns",
    )
    add(
        "--kernel",
        metavar="NAME",
        help="gaussian (default), tophat, epanechnikov, exponential, linear, cosine or student_t",
    )
    add("--power", type=float, metavar="P", help="the exponent of student_t (default: (columns + 3) / 2)")


def _density_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("density").add_argument
    add("--metric", metavar="NAME", help="euclidean (default), haversine (latitude and longitude in radians) or cosine")
    add("--bounds", metavar="LOW:HIGH,...", help="one pair a column, with an open side left out, as in 0:,-1:1")
    add("--scales", metavar="COLUMN|FILE", help="a factor on the bandwidth for each point")


def _accuracy_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--rtol", type=float, default=0.1, metavar="R", help="relative error allowed; 0 is exact (default: 0.1)")
    add("--confidence", type=float, default=0.95, metavar="C", help="share of queries within it (default: 0.95)")
    add(
        "--floor", type=float, default=0.0, metavar="F", help="allow a kernel mean under F the error R * F (default: 0)"
    )
    add(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto (default), exact, dense, uniform, cells, ivf, caps, or grid for one to three columns",
    )
    add(
        "--guarantee",
        default="audited",
        metavar="NAME",
        help="audited (default), or worst_case: for each query on any data, at more work",
    )


def _table_arguments(parser: argparse.ArgumentParser, carries_ids: bool) -> None:
    add = parser.add_argument_group("tables", "Give a column by its name, or by its place from 1.").add_argument
    add("--columns", metavar="A,B,...", help="the points' columns (default: all others)")
    add("--weights", metavar="COLUMN|FILE", help="a column of the table, or a file with one weight a point")
    if carries_ids:
        add("--id", metavar="COLUMN", help="a column of the queries to copy to the output")
        add("--keep", metavar="A,B,...", help="more columns to copy; those that hold measurements remain coordinates")
    else:
        parser.set_defaults(id=None, keep=None)
    add("--skip-incomplete", action="store_true", help="drop rows with an empty cell or a missing value")
    _reading_arguments(add)


def _reading_arguments(add: Callable[..., object]) -> None:
    add(
        "--missing",
        action="append",
        metavar="MARK",
        help="these cells are missing values, such as -99.99 or '***'; may be repeated",
    )
    add("--delimiter", metavar="CHARACTER", help="of a text file; 'tab' for a tab (default: detected)")
    add("--decimal", metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add("--header-line", type=int, metavar="N", help="the header's line from 1, or 0 for none (default: detected)")


def _cluster_arguments(parser: argparse.ArgumentParser, shards: bool = True) -> None:
    group = parser.add_argument_group("cluster", "By default large inputs get one local worker a core.")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start N local one-thread workers; 0 uses threads")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    if shards:
        group.add_argument("--shard-rows", type=int, metavar="N", help="points a shard (default: by data and cluster)")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="of every random choice (default: 0)")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    def as_flags(found: re.Match[str]) -> str:
        return "give --missing " + found[1].replace(",", " --missing")

    # A file of weights is opened as it is in Python, so a doubt about it comes as a warning in Python's words.
    _complain("warning", re.sub(r"pass missing=\[(.*)\]", as_flags, str(message)))


def _complain(level: str, message: object) -> None:
    def as_flag(found: re.Match[str]) -> str:
        return f"--{(found[1] or found[2]).replace('_', '-')} {found[3] or ''}".rstrip()

    text = _ARGUMENT.sub(as_flag, " ".join(str(message).splitlines())).replace(" shard_rows", " --shard-rows")
    print(f"dmrhbe: {level}: {text}", file=sys.stderr)
