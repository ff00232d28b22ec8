"""MAT and NPZ files, in the form that `controller: {file: ...}` reads."""

import io
from typing import Any

import numpy as np

from robustctl.report.controllers import coefficient_warning
from robustctl.report.document import controller_keys
from robustctl.report.export.law import Law


def mat_bytes(law: Law) -> bytes:
    from scipy.io import savemat

    stream = io.BytesIO()
    savemat(stream, _arrays(law))
    return stream.getvalue()


def npz_bytes(law: Law) -> bytes:
    stream = io.BytesIO()
    np.savez(stream, **_arrays(law))
    return stream.getvalue()


def _arrays(law: Law) -> dict[str, Any]:
    """Continuous time is dt = 0, as in MATLAB. A nonlinear law goes without its linear part."""
    shared: dict[str, Any] = {"dt": law.controller.system.dt or 0.0}
    if law.warnings:
        shared["warnings"] = " ".join(law.warnings)
    if law.loop:
        shared["sampled_loop"] = " ".join(law.loop)
    if law.model:
        G, dead = law.model.system, law.model.dead_times
        stated: dict[str, Any] = {"delay": dead.common} if dead.common else {}
        for key, delays in (("InputDelay", dead.inputs), ("OutputDelay", dead.outputs)):
            if delays:  # As in MATLAB, these count samples in discrete time.
                stated[key] = np.round(np.divide(delays, G.dt)) if G.dt else np.array(delays)
        return {key: getattr(G, key) for key in "ABCD"} | stated | shared
    if law.polynomials:
        powers, coefficients = law.polynomials.powers, law.polynomials.coefficients
        return {"powers": powers.astype(float), "coefficients": coefficients} | shared
    unfit = ("num", "den") if coefficient_warning(law.controller.system) else ()
    return {
        key: v for key, v in controller_keys(law.controller).items() if key not in unfit
    } | shared


def omissions(law: Law) -> tuple[str, ...]:
    """What to tell of the arrays that the file lacks."""
    if law.polynomials or law.model or not coefficient_warning(law.controller.system):
        return ()
    return ("num and den are left out: doubles cannot hold this controller in that form.",)
