"""Notice a model that its file leaves incomplete, and name the flag that completes it."""

import warnings

from relyap.errors import InputError
from relyap.io import ports, sampling
from relyap.io.reading import Reading


def require_ports(reading: Reading, roles: str) -> None:
    """Refuse a model that lacks ``B`` or ``C``, where that is among the `roles`."""
    if absent := "".join(role for role in roles if getattr(reading.system, role) is None):
        raise ports.missing(absent, f"found only {reading.system}")


def require_damping(path: str, reading: Reading) -> None:
    """Refuse a structure all of whose poles lie on the imaginary axis."""
    if reading.undamped:
        raise InputError(
            f"{path} has no damping, so no mode decays and no Gramian exists. Add the damping "
            "ALPHA M + BETA K with --rayleigh ALPHA BETA, which gives the mode at ω rad/s the "
            "damping ratio (ALPHA/ω + BETA ω)/2, or name a matrix with --damping NAME."
        )


def question_time(path: str, reading: Reading, *, refuse: bool) -> None:
    """Warn if a model with no sample time has the poles of a discrete one, or even `refuse` it."""
    if not reading.presumed_continuous:
        return
    poles = sampling.census(reading.system, if_likely_discrete=True)
    message = (
        f"{path} stores no sample time, but looks like a model in discrete time: it is largely "
        "unstable as a continuous one, and its poles keep to the unit disc. Give the sample time "
        "with --dt T (--dt 1 if it is unknown), or --dt 0 if it is continuous."
    )
    if refuse and poles.surely_discrete:
        raise InputError(message)
    if poles.suggests_discrete:
        warnings.warn(message, stacklevel=2)
