"""Find the matrices of a system in a file, a folder, or the files with a common stem."""

import os
import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from relyap.errors import InputError
from relyap.io import feedthrough, leftovers, listing
from relyap.io.entries import Entry, blaming, check_size
from relyap.io.naming import Naming
from relyap.system import System

ROLES = "ABCDE"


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


def read_system(
    path: str | os.PathLike[str],
    *,
    A: str | None = None,
    B: str | None = None,
    C: str | None = None,
    E: str | None = None,
    D: str | None = None,
) -> System:
    """Read ``E x' = A x + B u``, ``y = C x + D u`` from a file, a folder or a stem of files.

    The formats are MATLAB (up to 7.3), Matrix Market (plain or gzip), NumPy and HDF5. The
    matrices are found by name, in any letter case, and ``M`` stands in for ``E``. The keywords
    give other names; an empty name leaves a matrix out. A warning names whatever else may belong
    to the system, such as a sample time or a constraint.

    Returns:
        float64 matrices: ``A`` and ``E`` as CSR arrays, the others dense, None where absent.

    Raises:
        InputError: The file is missing, damaged or too large, or the names are ambiguous.
    """
    return read_with_sources(path, {"A": A, "B": B, "C": C, "D": D, "E": E})[0]


def read_with_sources(
    path: str | os.PathLike[str],
    given: Mapping[str, str | None],
    terms: str = "",
) -> tuple[System, set[Path]]:
    """Return the system, and the files that it came from.

    If an equation is to be solved, `terms` are its roles, whose weights then matter.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, but must name a file or a folder.")
    path = Path(path).expanduser()
    with ExitStack() as closing:
        found = listing.contents(path, source_files(path), closing)
        naming = Naming(path, found, {role: given.get(role) for role in ROLES})
        matrices = {}
        for role, name in naming.names.items():
            if role != "D":
                with blaming(found[name].source):
                    matrices[role] = _matrix(role, name, found[name])
        system = System(**matrices)
        D, notes = feedthrough.choose(naming, system)
        system = replace(system, D=D)
        notes += leftovers.of_system(naming, system)
        if terms:
            notes += leftovers.of_equation(naming, system, terms)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return system, {found[name].source for name in naming.names.values()}


def _matrix(role: str, name: str, entry: Entry) -> Any:
    matrix = entry.values(name)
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
