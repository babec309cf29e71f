"""Use the memory of large temporary blocks again, instead of giving it back to the system.

The C library does that only for small ones. The system clears each page that it hands out, which
takes longer than most passes over a block.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# From so many bytes on, glibc maps each array anew.
_LARGE = 2**25
# Of smaller ones it keeps only twice the largest that it has unmapped so far. An array of this size
# teaches it to keep the most, and costs nothing if it is never written.
_PRIMER = 33_000_000
# Larger ones seldom recur, and idle they would raise the peak.
_HUGE = 2**30

_Bytes = NDArray[np.uint8]


class _Stock:
    """Idle buffers by their size. Lists change atomically, so threads need no lock."""

    def __init__(self) -> None:
        self.idle = dict[int, list[_Bytes]]()

    def take(self, size: int) -> _Bytes:
        """Return a buffer of at least `size`. A new size marks new work, which frees the rest."""
        size = 1 << (size - 1).bit_length()  # Pages cost nothing until they are written.
        if size not in self.idle:
            self.clear()
        try:
            return self.idle.setdefault(size, []).pop()
        except IndexError:
            return np.empty(size, np.uint8)

    def clear(self) -> None:
        for buffers in list(self.idle.values()):
            buffers.clear()


class _Loan:
    """The base of an array and its views, which returns their memory when the last has gone."""

    def __init__(self, stock: _Stock, buffer: _Bytes, array: NDArray[Any]) -> None:
        self._stock, self._buffer = stock, buffer
        self.__array_interface__ = array.__array_interface__

    def __del__(self) -> None:
        self._stock.idle.get(len(self._buffer), []).append(self._buffer)


_stock: ContextVar[_Stock | None] = ContextVar("stock", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Let `empty` use memory again inside this block, and free what is idle at its end."""
    np.empty(_PRIMER, np.uint8)
    token = _stock.set(stock := _Stock())
    try:
        yield
    finally:
        _stock.reset(token)
        stock.idle.clear()  # Without its list, a buffer that comes back later is freed too.


def release() -> None:
    """Free the memory that is idle now."""
    if stock := _stock.get():
        stock.clear()


def trim() -> None:
    """Have glibc give back the small blocks that it keeps."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
    """Return an array in C order with any contents."""
    size, stock = prod(shape) * np.dtype(dtype).itemsize, _stock.get()
    if size > _HUGE:
        release()
    if stock is None or not _LARGE <= size <= _HUGE:
        return np.empty(shape, dtype)
    buffer = stock.take(size)
    return np.asarray(_Loan(stock, buffer, buffer[:size].view(dtype))).reshape(shape)
