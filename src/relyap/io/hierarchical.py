"""Read HDF5 files: the project's own, and MATLAB's version 7.3."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from relyap.blocks import Array
from relyap.errors import InputError
from relyap.io.entries import Entries, Entry, check_size
from relyap.io.hdf5 import check_version

_DEEPEST = 8


def entries(path: Path, closing: ExitStack) -> Entries:
    """List the matrices, with dotted names inside groups and structs."""
    file = closing.enter_context(h5py.File(path, "r", locking=False))
    check_version(file)
    return _walk(file, "", {file.id})


def _walk(group: Any, prefix: str, seen: set[Any]) -> Entries:
    found: Entries = {}
    for key in group:
        # Links may lead to other files, and MATLAB keeps its own bookkeeping under "#".
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item, name = group[key], prefix + key
        if isinstance(item, h5py.Dataset):
            if item.dtype.kind in "biufcV" and item.attrs.get("MATLAB_class") != b"char":
                shape = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape
                found[name] = Entry(shape, partial(_dense, name, item))
        elif "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
            found[name] = Entry(shape, partial(_sparse, name, item, shape, "ir", "jc"))
        elif "shape" in item.attrs and "indptr" in item:
            shape = tuple(map(int, item.attrs["shape"]))
            found[name] = Entry(shape, partial(_sparse, name, item, shape, "indices", "indptr"))
        elif isinstance(item, h5py.Group) and item.id not in seen and name.count(".") < _DEEPEST:
            seen.add(item.id)
            found |= _walk(item, f"{name}.", seen)
    return found


def _array(name: str, dataset: Any) -> Array:
    check_size(name, dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is stored in another file")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _dense(name: str, dataset: Any) -> Array:
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    return _array(name, dataset).T if "MATLAB_class" in dataset.attrs else _array(name, dataset)


def _sparse(name: str, group: Any, shape: tuple[int, ...], indices: str, pointers: str) -> Any:
    check_size(name, shape, 0)
    if "data" not in group and pointers == "jc":  # MATLAB omits the arrays of a zero matrix.
        return sp.csc_array(shape)
    data, index, pointer = (_array(name, group[key]).ravel() for key in ("data", indices, pointers))
    layout = sp.csc_array if pointers == "jc" else sp.csr_array
    data = data.astype(data.dtype.newbyteorder("="))
    return layout((data, index.astype(np.int64), pointer.astype(np.int64)), shape=shape)
