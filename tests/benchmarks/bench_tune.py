"""Static gains for COMPleib beside HIFOO's record and SciPy's BFGS, and a robust PID."""

import csv
import sys
import time
import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize
from slycot import ab13dd

from tests.benchmarks.harness import Row, duration, python, timed
from tests.reference_data import FOLDER, reference_json
from tests.running import solve

SET, ROBUST_PID = FOLDER / "compleib-hinf", FOLDER.parent / "cases" / "robust-pid.yaml"
NEAR, BELOW = 1.005, 0.99
PEER_STARTS, PEER_SECONDS = 3, 1.5  # for each plant


def plant(name):
    """Its controls and measurements are those of the plant without the performance channels."""
    P, G = (reference_json(f"{folder}/{name}.json") for folder in (SET.name, "compleib"))
    return P | {"controls": len(G["B"][0]), "measurements": len(G["C"])}


class Loop:
    def __init__(self, P):
        self.A, self.B, self.C, self.D = (np.array(P[key], dtype=float) for key in "ABCD")
        self.shape = P["controls"], P["measurements"]

    def closed(self, k):
        """D22 is zero throughout the set."""
        (m, p), K = self.shape, np.reshape(k, self.shape)
        left = np.vstack([self.B[:, -m:], self.D[:-p, -m:]])
        right = np.hstack([self.C[-p:], self.D[-p:, :-m]])
        M = np.block([[self.A, self.B[:, :-m]], [self.C[:-p], self.D[:-p, :-m]]])
        M, n = M + left @ K @ right, len(self.A)
        return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]

    def abscissa(self, k):
        return np.linalg.eigvals(self.closed(k)[0]).real.max()

    def norm(self, k):
        if not np.isfinite(k).all() or self.abscissa(k) >= 0:
            return 1e30
        A, B, C, D = self.closed(k)
        sizes = len(A), B.shape[1], len(C)
        return ab13dd("C", "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D, 1e-10)[0]


def plain_bfgs(loop):
    """The least norm that differences lead to, from starts that BFGS has stabilised."""
    rng, end, norms = np.random.default_rng(0), time.process_time() + PEER_SECONDS, [np.inf]

    def norm(k):
        if time.process_time() > end:
            raise TimeoutError
        norms.append(loop.norm(k))
        return norms[-1]

    with suppress(TimeoutError):
        for _ in range(PEER_STARTS):
            with suppress(ArithmeticError, np.linalg.LinAlgError):
                k = rng.normal(size=loop.shape).ravel()
                k = minimize(lambda k: max(loop.abscissa(k), -0.01), k, options={"maxiter": 50}).x
                minimize(norm, k)
    return min(norms)


def cpu_timed(work):
    start = time.process_time()
    value = work()
    return time.process_time() - start, value


def tuned(name):
    """The proven bound on the norm, and slycot's norm of the same loop; inf without a proof."""
    P = plant(name)
    seconds, found = cpu_timed(
        lambda: solve("tune", {"generalized_plant": P, "structure": "static"})
    )
    bound = norm = np.inf
    if found["status"] == "ok":
        bound = found["result"]["gain"]["upper"]
        norm = Loop(P).norm(found["result"]["controller"]["D"])
    print(f"{name}: {found['status']}, {bound:.6g}, {norm:.6g}, {seconds:.1f} s", file=sys.stderr)
    return seconds, bound, norm


def listed():
    rows = csv.DictReader((SET / "hifoo.csv").read_text().splitlines())
    return {row["plant"]: float(row["norm"]) for row in rows}


def but(names, holds):
    others = ", ".join(name for name, each in zip(names, holds, strict=True) if not each)
    return f"{sum(holds)}" + f" (not {others})" * bool(others)


def against_hifoo():
    hifoo = listed()
    seconds, bounds, norms = np.array([*map(tuned, hifoo)]).T
    ratios, count = bounds / [*hifoo.values()], len(hifoo)
    near, below = ratios <= NEAR, (ratios < BELOW).sum()
    task = "COMPleib plants within 0.5% of HIFOO's norm, or below"
    yield Row(task, but(hifoo, near), "", f"{count}", near.all())
    yield Row("more than 1% below it", f"{below}", "", "a quarter", 4 * below >= count)
    agrees = (norms <= bounds) & (bounds <= 1.001 * norms)
    task = "slycot's norm is below the proven bound, by at most 0.1%"
    yield Row(task, but(hifoo, agrees), "", f"{count}", agrees.all())
    task, total = "the whole list, CPU time, proofs and checks included", seconds.sum()
    yield Row(task, duration(total), "HIFOO, as recorded: 423 s", "141 s", total <= 141)


def peer():
    hifoo = listed()
    with warnings.catch_warnings(action="ignore"):
        seconds, norms = cpu_timed(lambda: [plain_bfgs(Loop(plant(name))) for name in hifoo])
    near = (np.array(norms) <= NEAR * np.array([*hifoo.values()])).sum()
    task = f"SciPy's BFGS on slycot's norm, {PEER_STARTS} starts, at most {PEER_SECONDS} s a plant"
    yield Row(task, "", f"{near} within 0.5% or below, {duration(seconds)}", "timed", True)


def unlisted():
    names = sorted({path.stem for path in SET.glob("*.json")} - listed().keys())
    stable = [tuned(name)[1] < np.inf for name in names]
    task = "the set's other plants, stabilised with a proven norm"
    yield Row(task, but(names, stable), "", f"{len(names)}", all(stable))


def rows():
    if ROBUST_PID.exists():
        seconds = timed(lambda: python("-m", "robustctl", "tune", ROBUST_PID, "--json"))[0]
        yield Row(
            "a PID for three ranges, whole process", duration(seconds), "", "5 s", seconds < 5
        )
    if SET.exists():
        for part in (against_hifoo, peer, unlisted):
            yield from part()
