"""Checksums on Numba's cache files, so that a damaged one counts as missing and is replaced.

Numba trusts its cache: an empty file fails every later run, and garbled machine code is executed.
"""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile

_SEAL_BYTES = hashlib.sha256().digest_size


def _sealed(content: bytes) -> bytes:
    """Append the checksum, where unpickling does not see it."""
    return content + hashlib.sha256(content).digest()


def _intact(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return content == _sealed(content[:-_SEAL_BYTES])


class _SealedFiles(IndexDataCacheFile):  # type: ignore[misc]
    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(_sealed(content.getvalue()))

    def _load_index(self) -> Any:
        return super()._load_index() if _intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _intact(self._data_path(name)) else None


def enable_cache(dispatcher: Any) -> None:
    """Let a Numba function that has compiled nothing yet keep its code in sealed files."""
    dispatcher.enable_caching()
    dispatcher._cache._cache_file.__class__ = _SealedFiles  # Numba has no hook for this.
