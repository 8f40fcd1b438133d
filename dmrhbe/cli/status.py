"""What a command tells its user while it works."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

from dmrhbe.views import count_text

if TYPE_CHECKING:
    from distributed import Client

STANDARD_OUTPUT = "-"


def say(options: Namespace, topic: str, text: str) -> None:
    if not options.quiet:
        stream = sys.stderr if options.out == STANDARD_OUTPUT else sys.stdout
        print(f"{topic:8}{printable(text)}", file=stream, flush=True)


def say_points(
    options: Namespace, shape: tuple[int, int], names: tuple[str, ...] | None, client: Client | None
) -> None:
    listed = f" ({', '.join(names[:12])}{', ...' if len(names) > 12 else ''})" if names else ""
    where = "threads" if client is None else count_text(len(client.nthreads()), "worker")
    say(options, "points", f"{count_text(shape[0], 'row')} of {count_text(shape[1], 'column')}{listed}, on {where}")


def note(text: str) -> None:
    """Something assumed or left out, which --quiet does not hide."""
    print(f"dmrhbe: note: {printable(text)}", file=sys.stderr)


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)
