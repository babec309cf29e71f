"""The paper's test problems, at its sizes by default, and structured models of 100,000 states."""

from relyap.gallery.chain import msd
from relyap.gallery.circuit import rlc
from relyap.gallery.differences import cd2d, heat3d
from relyap.gallery.elements import fem3d
from relyap.gallery.flow import stokes
from relyap.gallery.solid import elastic3d

__all__ = ["cd2d", "elastic3d", "fem3d", "heat3d", "msd", "rlc", "stokes"]
