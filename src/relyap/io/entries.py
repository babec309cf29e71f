"""What every reader returns: the matrices of a file by name, each loaded only if it is wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

from relyap.errors import InputError

# A header may claim anything, and memory is set aside on its word.
MAX_ORDER = 100_000_000
MAX_ENTRIES = 1_000_000_000


@dataclass(frozen=True)
class Entry:
    """A matrix in a file; `shape` is None where it is not known before loading."""

    shape: tuple[int, ...] | None
    load: Callable[[], Any]
    source: Path = Path()


Entries = dict[str, Entry]


def check_size(name: str, shape: tuple[int, ...], stored: int | None = None) -> None:
    """Refuse a matrix beyond the limits; `stored` counts the nonzeros of a sparse one."""
    stored = prod(map(int, shape)) if stored is None else stored
    if min((stored, *shape)) < 0:
        raise InputError(f"{name} claims a negative size")
    if stored > MAX_ENTRIES or (len(shape) > 1 and max(shape) > MAX_ORDER):
        raise InputError(
            f"{name} claims to be {'×'.join(map(str, shape))} with {stored:,} entries, past the "
            f"limit of {MAX_ORDER:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
