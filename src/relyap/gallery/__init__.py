"""The paper's test problems, at its sizes by default."""

from relyap.gallery.chain import msd
from relyap.gallery.differences import cd2d, heat3d
from relyap.gallery.elements import fem3d

__all__ = ["cd2d", "fem3d", "heat3d", "msd"]
