"""Build a configured problem, and state its equation."""

from collections.abc import Mapping
from typing import Any

from relyap import gallery
from relyap.equation import Equation
from relyap.inputs import system_equation
from relyap.io import hdf5
from relyap.io.reading import read_system
from relyap.system import System


def build(source: Mapping[str, Any]) -> System:
    """Read the user's files, or call the gallery."""
    if "file" in source:
        return read_system(source["file"], **source.get("names", {}))
    system: System = getattr(gallery, source["gallery"])(
        source["size"], **source.get("parameters", {})
    )
    return system


def store(source: Mapping[str, Any], path: str) -> None:
    """Build a problem into an HDF5 file."""
    system = build(source)
    hdf5.write(path, vars(system), source=repr(dict(source)))
    print(system)


def as_stated(system: System, settings: Mapping[str, Any]) -> Equation:
    """Return the equation that the settings ``equation`` and ``trans`` ask for."""
    riccati, trans = settings.get("equation") == "riccati", settings.get("trans", False)
    return system_equation(system, riccati=riccati, trans=trans)
