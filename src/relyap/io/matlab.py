"""Read MATLAB files up to version 7."""

import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from relyap.errors import InputError
from relyap.io.entries import Entries, Entry, check_size

_HEADER = 128
_NOT_MATRICES = ("char", "cell", "function", "opaque", "object")


def entries(path: Path) -> Entries:
    """List the matrices, with dotted names inside structs."""
    _check_complete(path)
    found: Entries = {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        load = partial(_variable, path, name, shape, kind)
        if kind == "struct":
            found |= _fields(name, load())
        elif kind not in _NOT_MATRICES:
            found[name] = Entry(shape, load)
    return found


def _check_complete(path: Path) -> None:
    """Follow the variables' lengths to the end: a cut-off ``E`` must not pass for an absent one."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[-2:])
        while order and file.tell() < size:
            tag = file.read(8)
            if len(tag) < 8 or file.seek(struct.unpack(f"{order}II", tag)[1], 1) > size:
                raise InputError("it is truncated: its last variable is incomplete")


def _variable(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    check_size(name, shape, 0 if kind in ("sparse", "logical") else None)
    return scipy.io.loadmat(path, appendmat=False, variable_names=[name], spmatrix=False)[name]


def _fields(name: str, value: Any) -> Entries:
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        check_size(name, value.shape, value.size)
        return {name: Entry(value.shape, lambda: value)}
    found: Entries = {}
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            found |= _fields(f"{name}.{field}", value.flat[0][field])
    return found
