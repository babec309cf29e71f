"""Find the matrices of a system in a file, a folder, or the files with a common stem."""

import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import scipy.sparse as sp

from relyap.errors import InputError
from relyap.inputs import as_matrix
from relyap.io.entries import Entries, Entry, check_size
from relyap.io.naming import assign
from relyap.system import System

_EXTENSIONS = re.compile(r"(\.(mtx|mm|mat|npz|npy|h5|hdf5))?(\.gz)?$", re.IGNORECASE)
_HDF5 = b"\x89HDF"


class _FileError(InputError):
    """An error whose message already names its file."""


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the file in whatever error the parsers, which vary in this, raise for it."""
    try:
        yield
    except _FileError:
        raise
    except InputError as error:
        raise _FileError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None
    except (PermissionError, FileNotFoundError) as error:
        raise _FileError(f"Cannot read {path}: {error.strerror}.") from None
    except MemoryError:
        raise _FileError(f"Cannot read {path}: it claims more than fits in memory.") from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, *_PARSER_ERRORS) as error:
        raise _FileError(f"Cannot read {path}: it is truncated or damaged ({error}).") from error


_PARSER_ERRORS = (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, SyntaxError)


def _entries(path: Path, closing: ExitStack) -> Entries | None:
    """List one file, whose format is told by its content; None if it is in no known format."""
    from scipy.io.matlab import MatReadError

    from relyap.io import archive, hierarchical, market, matlab

    found: Entries | None
    with _blaming(path):
        with path.open("rb") as file:
            head = file.read(520)
        if _HDF5 in (head[:4], head[512:516]):
            found = hierarchical.entries(path, closing)
        elif head.startswith(b"PK"):
            found = archive.entries(path, closing) or None
        elif head.startswith(b"\x93NUMPY"):
            opener: Any = partial(path.open, "rb")
            found = {path.stem: archive.array_entry(path.stem, opener, path.stat().st_size)}
        elif head.startswith(b"# Created by Octave"):
            raise InputError("it is in Octave's text format. Save it with the option -v7")
        elif market.recognises(path):
            found = {_label(path): Entry(None, partial(market.read, path))}
        elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI") or path.suffix == ".mat":
            try:
                found = matlab.entries(path)
            except MatReadError as error:
                raise EOFError(error) from None
        else:
            return None
    return found and {name: replace(entry, source=path) for name, entry in found.items()}


def _label(path: Path) -> str:
    return _EXTENSIONS.sub("", path.name)


def source_files(path: str | os.PathLike[str]) -> list[Path]:
    """Return the files that `path` stands for: itself, those in it, or those whose stem it is."""
    path = Path(path).expanduser()
    try:
        if path.is_file():
            return [path]
        folder, stem = (path, "") if path.is_dir() else (path.parent, path.name)
        own = re.compile(
            re.escape(stem) + (r"([._-]|[A-Za-z](\.|$))" if stem[-1:].isalnum() else "")
        )
        files = [f for f in sorted(folder.iterdir()) if own.match(f.name) and f.name[0] != "."]
    except FileNotFoundError:
        files = []
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None
    if not (files := [file for file in files if not file.is_dir()]):
        raise InputError(f"{path} {'holds no files' if path.is_dir() else 'does not exist'}.")
    return files


def _all_entries(path: Path, closing: ExitStack) -> Entries:
    listed = {
        file: _entries(file, closing) if file.is_file() else None for file in source_files(path)
    }
    if listed.get(path, {}) is None:
        with _blaming(path):
            _refuse(path)
    readable = {file: found for file, found in listed.items() if found}
    merged: Entries = {}
    for file, found in readable.items():
        for name, entry in found.items():
            if len(readable) > 1:
                name = _label(file) if len(found) == 1 else f"{_label(file)}.{name}"
            if name in merged:
                raise InputError(f"{path} holds {name} twice; the second is in {file.name}.")
            merged[name] = entry
    # Notes and plots may lie beside the matrices, but a damaged E must not pass for one of those.
    for file in (file for file, found in listed.items() if found is None):
        name = re.sub(r"(\.(?![ABCEM]$|[ABCEM]\.)[A-Za-z]\w*){1,2}$", "", file.name)
        merged.setdefault(name, Entry(None, partial(_refuse, file), file))
    return merged


def _refuse(file: Path) -> NoReturn:
    state = "empty" if file.stat().st_size == 0 else "truncated, or in another format"
    raise InputError(
        f"it is {state}. The formats are MATLAB, Matrix Market (starting with %%MatrixMarket), "
        "NumPy and HDF5"
    )


def read_system(
    path: str | os.PathLike[str],
    *,
    A: str | None = None,
    B: str | None = None,
    C: str | None = None,
    E: str | None = None,
) -> System:
    """Read ``E x' = A x + B u``, ``y = C x`` from a file, a folder or a common stem of files.

    The formats are MATLAB (up to 7.3), Matrix Market (plain or gzip), NumPy and HDF5. The
    matrices are found by name, in any letter case, and ``M`` stands in for ``E``. The keywords
    give other names; an empty name leaves a matrix out.

    Returns:
        float64 matrices: ``A`` and ``E`` as CSR arrays, ``B`` and ``C`` dense, None where absent.

    Raises:
        InputError: The file is missing, damaged or too large, or the names are ambiguous.
    """
    return read_with_sources(path, {"A": A, "B": B, "C": C, "E": E})[0]


def read_with_sources(
    path: str | os.PathLike[str], given: Mapping[str, str | None]
) -> tuple[System, set[Path]]:
    """Return the system, and the files that it came from."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, but must name a file or a folder.")
    path = Path(path).expanduser()
    with ExitStack() as closing:
        found = _all_entries(path, closing)
        names = assign(path, found, given)
        with _blaming(path):
            if "Ts" in found and found["Ts"].shape == (1, 1) and found["Ts"].load() != 0:
                warnings.warn(
                    f"{path} has a sample time Ts, but is read as continuous.", stacklevel=3
                )
        matrices = {}
        for role, name in names.items():
            with _blaming(found[name].source):
                matrices[role] = _matrix(role, name, found[name])
    return System(**matrices), {found[name].source for name in names.values()}


def _matrix(role: str, name: str, entry: Entry) -> Any:
    matrix = as_matrix(name, entry.load())
    if matrix.ndim > 2:
        raise InputError(f"{name} has shape {matrix.shape}, but must be a matrix")
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if role == "C" else (-1, 1))
    if 0 in matrix.shape:  # MATLAB's [] stands for an absent matrix.
        if role == "A":
            raise InputError(f"{name} is empty")
        return None
    if role in "AE":
        return sp.csr_array(matrix)
    check_size(name, matrix.shape)
    return matrix.toarray() if sp.issparse(matrix) else matrix
