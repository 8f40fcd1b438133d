"""A progress bar for terminals and notebooks. Dask's own see only one kind of scheduler each."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 1.5  # seconds before a bar that nobody asked for appears


@contextmanager
def progress(wanted: bool | None, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each count of finished queries. `None` shows long work, where someone watches."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=" queries", unit_scale=True, delay=0 if wanted else DELAY) as bar:
        yield bar.update
