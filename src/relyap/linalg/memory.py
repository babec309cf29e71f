"""The user's limit on the memory of the process."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from numbers import Real

from relyap.errors import InputError
from relyap.linalg.ranks import highest, lowest
from relyap.linalg.recycling import release, trim

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)(e\+?\d+)?\s*(?:([kmgt])(i?)b?|b?)\s*", re.IGNORECASE)
# Python and its libraries take more than this, so a smaller number was meant in another unit.
_LEAST = 1e7
# Beyond this part of the limit, the idle heap is given back, though it takes time to map it again.
_TIGHT = 0.5
# The gigabytes of messages.
_GB = 1e9

_limit: ContextVar[float] = ContextVar("limit", default=inf)


def size_of(memory: object) -> float:
    """Return the bytes of a number, or of a text such as ``"4 GB"``; infinity for None."""
    size = inf if memory is None else 0.0
    if isinstance(memory, str) and (found := _SIZE.fullmatch(memory)):
        digits, exponent, prefix, binary = (part.lower() for part in found.groups(""))
        size = float(digits + exponent) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    elif isinstance(memory, Real):
        size = float(memory)
    if not size >= _LEAST:
        raise InputError(
            f"memory is {memory!r}, but must be a size of at least 10 MB: a number of bytes, or a "
            "text such as '500 MB' or '4 GB'."
        )
    return size


@contextmanager
def limited(memory: object) -> Iterator[None]:
    """Apply a limit inside this block, unless there is a lower one."""
    token = _limit.set(min(size_of(memory), _limit.get()))
    try:
        yield
    finally:
        _limit.reset(token)


def room() -> float:
    """Return the bytes that are left, on the rank that has fewest."""
    if (limit := _limit.get()) == inf:
        return inf
    import psutil  # Only a limit needs it.

    release()
    if psutil.Process().memory_info().rss > _TIGHT * limit:
        trim()
    return float(lowest(limit - psutil.Process().memory_info().rss))


def require(size: float, purpose: str) -> None:
    """Raise `MemoryError` unless so many bytes are left."""
    if (left := room()) < inf and (size := highest(size)) > left:
        limit = _limit.get()
        raise MemoryError(
            f"The limit on memory is {limit / _GB:.3g} GB, of which the process holds "
            f"{(limit - left) / _GB:.3g}, and {purpose} needs about {size / _GB:.2g} more. Raise "
            "the limit, or use fewer inputs or a looser tolerance."
        )
