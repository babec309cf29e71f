"""Stored runs and studies as data frames."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from relyap.io.hdf5 import check_version
from relyap.io.hierarchical import open_to_read


@dataclass(frozen=True)
class Record:
    """A file's attributes, its group ``steps``, and the Galerkin solution of the decay study."""

    attributes: dict[str, Any]
    steps: pd.DataFrame
    Y: Any = None

    def __getitem__(self, key: str) -> Any:
        return self.attributes[key]


def read(path: str) -> Record:
    """Read a run or a study."""
    with open_to_read(Path(path)) as file:
        check_version(file)
        columns = {
            name: (column.asstr() if column.dtype.kind == "O" else column)[()]
            for name, column in file["steps"].items()
        }
        return Record(
            dict(file.attrs), pd.DataFrame(columns), file["Y"][()] if "Y" in file else None
        )
