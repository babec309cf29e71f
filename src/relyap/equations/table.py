"""The kinds of equation, by their names in the workflow's configuration."""

from relyap.equations.base import Equation
from relyap.equations.lyapunov import Lyapunov
from relyap.equations.riccati import Riccati

EQUATIONS: dict[str, type[Equation]] = {"lyapunov": Lyapunov, "riccati": Riccati}
