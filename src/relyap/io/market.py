"""Read Matrix Market files as editors and Fortran programs write them.

SciPy's reader stops at the first character that it does not expect, so it takes ``1.5D+03`` for
1.5. Here every number is parsed in full or refused.
"""

import codecs
import gzip
import io
import re
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import scipy.sparse as sp

from relyap.errors import InputError
from relyap.io.entries import Entry, check_size
from relyap.linalg.blocks import Array

_BANNER = "%%matrixmarket"
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "pattern": 0, "complex": 2}
_EXPONENTS = str.maketrans("dDqQ", "eeee")
# Fortran drops the letter when an exponent has three digits: 1.5-103.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b)")
_LONGEST_LINE = 2**20  # A file with no line breaks must not fill the memory.


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    stream: Any = gzip.open(path) if zipped else path.open("rb")  # noqa: SIM115 - the caller closes it
    wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    # Only comments may hold other than ASCII, so their encoding does not matter.
    return io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace")


def _next_line(file: TextIO, skip: str = "\0") -> list[str]:
    while line := file.readline(_LONGEST_LINE):
        if (words := line.lower().split()) and not words[0].startswith(skip):
            return words
    return []


def recognises(path: Path) -> bool:
    """Whether the file starts with the Matrix Market banner."""
    with _open(path) as file:
        return file.read(4096).lstrip().lower().startswith((_BANNER, _BANNER[1:]))


def entry(path: Path) -> Entry:
    """Return the matrix as the file announces it. If that is damaged, loading it says how."""
    try:
        with _open(path) as file:
            banner = _next_line(file)
            m, n = map(int, _next_line(file, "%")[:2])
    except (ValueError, OSError, EOFError, zlib.error):
        return Entry(None, partial(read, path))
    return Entry((m, n), partial(read, path), sparse="coordinate" in banner)


def read(path: Path) -> Any:
    """Return a sparse matrix for the coordinate format and an array for the array format."""
    with _open(path) as file:
        banner, sizes = _next_line(file), _next_line(file, "%")
        if len(banner) != 5 or banner[2] not in ("coordinate", "array") or banner[4] not in _MIRROR:
            raise InputError(
                f"its banner is {' '.join(banner)[:80]!r}, but must be five words such as "
                "'%%MatrixMarket matrix coordinate real general'"
            )
        if banner[3] not in _FIELDS:
            raise InputError(
                f"its entries are {banner[3]}, but must be one of: {', '.join(_FIELDS)}"
            )
        sparse, mirror = banner[2] == "coordinate", _MIRROR[banner[4]]
        if len(sizes) != 2 + sparse or not all(word.isdecimal() for word in sizes):
            found = f"is {' '.join(sizes)[:80]!r}" if sizes else "is missing: the file is truncated"
            raise InputError(f"its size line, of {2 + sparse} whole numbers, {found}")
        m, n = int(sizes[0]), int(sizes[1])
        if mirror and m != n:
            raise InputError(f"it is {banner[4]} but {m}×{n}")
        count = int(sizes[2]) if sparse else n * (n + mirror) // 2 if mirror else m * n
        check_size("it", (m, n), count)
        width = _FIELDS[banner[3]]
        table = _numbers(file, count, 2 + width if sparse else max(width, 1))
    values = table[:, -1] if width or not sparse else np.ones(count)
    values = table[:, -2] + 1j * values if width == 2 else values
    if sparse:
        stored = _coordinate(table[:, :2], values, (m, n), mirror)
    elif mirror:
        stored = np.zeros((n, n), values.dtype)
        stored.T[np.triu_indices(n, int(mirror < 0))] = values
    else:
        stored = values.reshape(n, m).T
    if not mirror:
        return stored
    other = (sp.triu(stored, 1) + sp.tril(stored, -1) if sparse else np.tril(stored, -1)).T
    return stored + mirror * (other.conj() if banner[4] == "hermitian" else other)


def _numbers(file: TextIO, count: int, width: int) -> Array:
    parts, rows = [np.zeros((0, width))], 0
    while rows <= count and (text := file.read(2**24)):
        text = (text + file.readline(_LONGEST_LINE)).rstrip("\x1a")  # The end-of-file mark of DOS.
        try:
            part = _parse(text)
        except ValueError:
            part = _parse_fortran(text, width)
        if part.size and part.shape[1] != width:
            raise InputError(f"its entries have {part.shape[1]} numbers per line, not {width}")
        parts.append(part.reshape(-1, width))
        rows += len(parts[-1])
    if rows < count:
        raise InputError(f"it is truncated: it has {rows:,} of the {count:,} entries it announces")
    if rows > count:
        raise InputError(f"it has more than the {count:,} entries it announces")
    return np.vstack(parts)


def _parse(text: str) -> Array:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # About empty input.
        return np.loadtxt(io.StringIO(text), comments="%", ndmin=2)


def _parse_fortran(text: str, width: int) -> Array:
    def mend(text: str) -> str:
        return _BARE_EXPONENT.sub("e", text.translate(_EXPONENTS))

    try:
        return _parse(mend(text))
    except ValueError as error:
        for line in text.splitlines():
            try:
                numbers = [float(word) for word in mend(line.partition("%")[0]).split()]
            except ValueError:
                raise InputError(f"the line {line[:80]!r} holds other than numbers") from None
            if len(numbers) not in (0, width):
                raise InputError(
                    f"it is truncated or damaged: the line {line[:80]!r} is not {width} numbers"
                ) from None
        raise InputError(str(error)) from None


def _coordinate(index: Array, values: Array, shape: tuple[int, int], mirror: int) -> Any:
    valid = ((index >= 1) & (index <= shape) & (index == np.floor(index))).all(axis=1)
    if not valid.all():
        i, j = index[valid.argmin()]
        raise InputError(f"the entry ({i:g}, {j:g}) is outside {shape[0]}×{shape[1]}; count from 1")
    rows, columns = index.T.astype(np.int64) - 1
    if mirror and (rows < columns).any() and (rows > columns).any():
        pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        if sp.triu(pattern.multiply(pattern.T), 1).nnz:
            raise InputError("its banner announces one triangle, but it stores both")
    return sp.coo_array((values, (rows, columns)), shape=shape)
