"""Least squares under very many constraints, by constraint generation.

The solver sees only the rows that matter, a few dozen of a million, and a failure comes with a
Farkas certificate. No general optimiser gives either.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray, local_maxima
from robustctl.errors import ProblemError
from robustctl.methods.loopshape.result import Conflict
from robustctl.methods.loopshape.rows import Constraints, proves_infeasible, stacked
from robustctl.outcome import Effort

MAX_ROUNDS = 200
CUTS_PER_BLOCK = 20
BACK_OFF = 1e-8  # rows are tightened by this, so that the solver's own error leaves them met
MAX_BACK_OFF = 1e-5
SOLVER_TOLERANCES = (1e-11, 1e-9, 1e-7)  # the next is tried when the solver stalls
ROUNDED_SHARE = 1e-10  # of the largest multiplier
DEPENDENT = 1e12  # the condition number at which the basis no longer determines the parameters


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """x = best + T z, in which the squared error is |z|^2 plus a constant."""

    best: RealArray
    T: RealArray

    @classmethod
    def near(cls, x: RealArray) -> "LeastSquares":
        """The squared relative distance from x."""
        return cls(x, np.diag(np.abs(x) + 1e-300))


@dataclass(frozen=True, eq=False)
class ConvexSolution:
    """The last iterate; the optimum if `feasible`. Any `conflicts` prove that there is none."""

    x: RealArray
    feasible: bool = False
    conflicts: tuple[Conflict, ...] = ()


def compress(columns: ComplexArray, target: ComplexArray) -> LeastSquares:
    """Reduce |columns x - target|^2 over real x to a triangle, by QR."""
    count = columns.shape[1]
    R = _triangle(np.column_stack([columns, target]))
    doubtful = is_dependent(R[:, :count])
    if doubtful and is_dependent(equilibrated(columns)):
        raise ProblemError(
            "times the plant, these functions are not independent at the given frequencies; "
            "remove one, or widen the grid",
            "structure",
            "basis",
        )
    if doubtful:
        # A few samples outweigh the rest. A ridge as small as their rounding settles the others.
        ridge = np.diag(_lengths(R.T))[:count] / DEPENDENT
        R = _triangle(np.vstack([R, ridge]))
    T: np.ndarray = np.linalg.inv(R[:count, :count])
    return LeastSquares(T @ R[:count, count], T)


def _triangle(system: np.ndarray) -> RealArray:
    return np.asarray(np.linalg.qr(np.vstack([system.real, system.imag]), mode="r"))


def equilibrated(columns: ComplexArray) -> ComplexArray:
    """With every row as long as the median one."""
    lengths = _lengths(columns)[:, None]
    return columns * np.median(lengths) / lengths


def is_dependent(columns: np.ndarray) -> bool:
    R = _triangle(columns)
    sizes = np.linalg.norm(R, axis=0)
    return bool(len(R) < R.shape[1] or not sizes.all() or np.linalg.cond(R / sizes) > DEPENDENT)


def minimise(fit: LeastSquares, constraints: Constraints, effort: Effort) -> ConvexSolution:
    """Add the worst violated rows and solve again. An optimum that violates none is the optimum."""
    x, back_off = fit.best, BACK_OFF
    cuts: list[Conflict] = []
    for _ in range(MAX_ROUNDS):
        violated = _violated(constraints, x)
        if not violated:
            return ConvexSolution(x, feasible=True)
        fresh = [cut for cut in violated if cut not in cuts]
        if not fresh:
            back_off *= 10
        if back_off > MAX_BACK_OFF or effort.spent():
            break
        cuts += fresh
        effort.progress(f"solving with {len(cuts)} constraints")
        A, b = stacked(constraints, cuts)
        sizes = np.abs(b) + [constraints[cut.constraint].scale for cut in cuts]
        A, b = A @ fit.T, b - back_off * sizes - A @ fit.best
        z = _nearest_point(A, b)
        if z is None and (conflicts := _farkas(constraints, cuts)):
            return ConvexSolution(x, conflicts=conflicts)
        if z is None or (A @ z - b > back_off * sizes).any():
            z = _nearest_in_wedge(A, b, z)
        if z is None:
            break
        x = fit.best + fit.T @ z
    return ConvexSolution(x)


def _violated(constraints: Constraints, x: RealArray) -> list[Conflict]:
    """The highest local maxima of each block's excess: their neighbours say nearly the same."""
    cuts = []
    for name, rows in constraints.items():
        excess = rows.excess(x)
        tops = local_maxima(excess)[:CUTS_PER_BLOCK]
        for index in map(int, tops[excess[tops] > rows.tolerance]):
            cuts.append(rows.cut(name, index, x))
    return cuts


def _nearest_point(A: RealArray, b: RealArray) -> RealArray | None:
    """The shortest z with A z <= b, or None if the solver finds none.

    Clarabel is called directly, as cvxpy takes many times longer to compile so small a problem.
    """
    import clarabel
    from scipy import sparse

    lengths, n = _lengths(A), A.shape[1]
    scale = np.max(-b / lengths)
    rows, limits = sparse.csc_matrix(A / lengths[:, None]), b / lengths / scale
    problem = 2 * sparse.identity(n, format="csc"), np.zeros(n), rows, limits
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for tolerance in SOLVER_TOLERANCES:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        cones = [clarabel.NonnegativeConeT(len(b))]
        found = clarabel.DefaultSolver(*problem, cones, settings).solve()
        # An inaccurate answer is harmless: every row is evaluated again at it.
        if str(found.status) in ("Solved", "AlmostSolved", "MaxIterations"):
            return scale * np.array(found.x)
    return None


def _nearest_in_wedge(A: RealArray, b: RealArray, rough: RealArray | None) -> RealArray | None:
    """The same point where nearly parallel rows meet far away, which defeats the solver.

    Lawson and Hanson's least-distance method names the active rows; z is then solved from them.
    """
    from scipy.optimize import nnls

    lengths = _lengths(A)
    A, b = A / lengths[:, None], b / lengths
    scale = np.max(-b) if rough is None else np.linalg.norm(rough)
    try:
        y = nnls(np.vstack([A.T, b / scale]), -np.eye(A.shape[1] + 1)[-1])[0]
    except (RuntimeError, ValueError):
        return rough
    z = np.linalg.lstsq(A[y > 0], b[y > 0])[0]
    allowed = np.max(A @ rough - b) if rough is not None else BACK_OFF * scale
    return z if np.max(A @ z - b) < allowed else rough


def _farkas(constraints: Constraints, cuts: list[Conflict]) -> tuple[Conflict, ...]:
    """Multipliers y >= 0 with y'A = 0 and y'b = -1, if there are any.

    An active-set method gives few of them and to full precision, unlike the solver's duals.
    """
    from scipy.optimize import nnls

    A, b = stacked(constraints, cuts)
    system = np.column_stack([A / _lengths(A.T), b])
    lengths = _lengths(system)
    try:
        shares = nnls((system / lengths[:, None]).T, -np.eye(system.shape[1])[-1])[0]
    except RuntimeError:
        return ()
    # A row with a multiplier of mere rounding may hold a parameter that no other row cancels.
    for least in (0.0, ROUNDED_SHARE * shares.max()):
        y = np.where(shares > least, shares, 0.0) / lengths
        conflicts = tuple(
            replace(cut, multiplier=float(part / y.sum()))
            for cut, part in zip(cuts, y, strict=True)
            if part > 0
        )
        if proves_infeasible(constraints, conflicts):
            return conflicts
    return ()


def _lengths(A: np.ndarray) -> RealArray:
    lengths = np.linalg.norm(A, axis=1)
    return np.where(lengths > 0, lengths, 1.0)
