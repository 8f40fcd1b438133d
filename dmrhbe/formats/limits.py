"""How large an input may be. A file of a few kilobytes can unpack to more than any memory."""

from dask.utils import format_bytes

from dmrhbe.errors import InputError
from dmrhbe.runtime.limits import memory_limit

UNPACKED_BYTES = 4 << 30  # of an archive's array or chunk, which is unpacked in one piece
SUSPECT_RATIO = 100  # unpacked over packed bytes; measurements stay under 20


def memory() -> int:
    """Bytes that this process may use, also inside a container."""
    return memory_limit()


def check_unpacked(what: str, nbytes: float, advice: str, limit: float = UNPACKED_BYTES) -> None:
    """Whatever the `limit`, half the memory is left for the index."""
    if nbytes > (limit := min(limit, memory() // 2)):
        raise InputError(
            f"{what} is too large: it unpacks to {format_bytes(int(nbytes))} in memory, "
            f"over the limit of {format_bytes(int(limit))}; {advice}"
        )
