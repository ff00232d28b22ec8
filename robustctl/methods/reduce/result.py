"""The reduced controller, with the proofs of what is claimed for it."""

from dataclasses import dataclass, field

from robustctl.methods.outcome import NOT_STORED, Status
from robustctl.mu.bracket import MuBracket
from robustctl.mu.certificate import PeakCertificate
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import Controller

ORIGINAL = "original"


@dataclass(frozen=True)
class Trial:
    """One controller that was tried. `mu` is the largest upper bound seen, and is no proof.

    It is inf for a loop that is unstable or ill-posed, and None where the arithmetic gave up.
    """

    order: int
    method: str
    mu: float | None


@dataclass(frozen=True, eq=False)
class ErrorAllowance:
    """Proof that every stable additive controller error below `size` keeps mu <= mu_max."""

    size: float
    certificate: PeakCertificate


@dataclass(frozen=True, eq=False)
class Curves:
    """Samples at `omega`. `error` is sigma_max(K_r - K_0), to be compared with `alpha_max`."""

    omega: RealArray
    full_mu: RealArray
    mu: RealArray
    alpha_max: RealArray
    error: RealArray


@dataclass(frozen=True, eq=False)
class ReduceResult:
    """`mu` and `full_mu` are None where the nominal loop is unstable.

    `bound_order` is None unless the original is proven to meet mu_max, and needs no `allowance`
    if it is the full order. `unproven_bound_order` is what the paper's own rule gives.
    """

    controller: Controller
    method: str
    order: int
    full_order: int
    kept_order: int
    mu: MuBracket | None
    full_mu: MuBracket | None
    hankel_singular_values: RealArray
    bound_order: int | None = None
    unproven_bound_order: int | None = None
    allowance: ErrorAllowance | None = None
    trials: tuple[Trial, ...] = ()
    curves: Curves | None = field(default=None, metadata=NOT_STORED)


def status_of(mu: MuBracket | None, mu_max: float) -> Status:
    """An upper bound above mu_max shows nothing: only the lower bound can fail a stable loop."""
    if mu is None or mu.lower > mu_max:
        return Status.FAILED
    return Status.OK if mu.upper <= mu_max else Status.INCONCLUSIVE
