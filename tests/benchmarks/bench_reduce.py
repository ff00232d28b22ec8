"""Optimised reduction beside the D-K iteration that made the controller; memory at 120 states."""

import numpy as np
from scipy.io import loadmat

from robustctl.linalg.riccati import solve_riccati
from tests.benchmarks.dk_peer import dk_iteration
from tests.benchmarks.harness import PeerError, Row, memory_row, speed_row, timed
from tests.benchmarks.problems import HIMAT
from tests.reference_data import FOLDER
from tests.running import solved

CD_PLAYER = FOLDER / "reduction" / "cdplayer.mat"


def search_cd_player():
    """An LQG controller, to be reduced with at most 5% more mu."""
    data = loadmat(CD_PLAYER)
    A, B, C = (np.asarray(getattr(data[k], "toarray", data[k].copy)()) for k in "ABC")
    F = B.T @ solve_riccati(A, B, 1e-4 * C.T @ C, np.eye(2))
    L = solve_riccati(A.T, C.T, 1e-4 * B @ B.T, np.eye(2)) @ C.T
    keys = {
        "plant": {"file": str(CD_PLAYER)},
        "uncertainty": [{"type": "output", "weight": 0.2}],
        "weights": {"S": 0.3},
        "controller": {"A": (A - B @ F - L @ C).tolist(), "B": L.tolist(), "C": F.tolist()},
    }
    mu_max = 1.05 * solved("mu", keys)["mu"]["upper"]
    assert solved("reduce", keys | {"strategy": "search", "mu_max": mu_max})["order"] < 120


def himat_row():
    try:
        peer, K, mu = dk_iteration(HIMAT, 4, np.geomspace(1e-3, 1e4, 61))
    except PeerError as error:
        return Row("HIMAT", "no controller to reduce", f"dkpy aborted ({error})", "1x", None)
    ours, result = timed(lambda: solved("reduce", HIMAT | {"controller": K, "mu_max": 1.03}))
    task = (
        f"HIMAT: {len(K['A'])} states (mu {mu:.3f}) to {result['order']} "
        f"(mu {result['mu']['upper']:.3f}), proofs and checks included"
    )
    return speed_row(task, ours, "four dkpy iterations", peer, 1, result["order"] <= 3)


def rows():
    yield himat_row()
    if CD_PLAYER.exists():
        yield memory_row("`search` on the CD player, 120 + 120 states", 1000, search_cd_player)
