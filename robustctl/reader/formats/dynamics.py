"""A stored model's numbers, in each of the four forms, and the keys that a problem gives them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.algebra.parser import MAX_EXPONENT
from robustctl.errors import ProblemError
from robustctl.lti.conversions import explicit
from robustctl.reader.formats.selection import Part, Parts
from robustctl.reader.formats.variables import (
    is_cell,
    is_empty,
    numbers,
    require_modest,
    size_of,
    vector,
)
from robustctl.reader.models import MAX_STATES

Places = list[int]
Lags = np.ndarray
"""Whole samples of dead time from each input to each output."""
_INVERSE_VARIABLES = ("z^-1", "q^-1")


def listed(number: complex) -> complex | str:
    """A number as a list of roots gives it: a complex one is text."""
    return f"{number.real!r}{number.imag:+}j" if isinstance(number, complex) else number


def items(values: np.ndarray) -> list[Any]:
    """Coefficients or roots as a problem file lists them."""
    return [listed(x) if x.imag else x.real for x in values.tolist()]


def polynomial_text(coefficients: Any, variable: str) -> str:
    terms = enumerate(reversed(coefficients))
    return " + ".join(f"({float(c)!r})*{variable}^{power}" for power, c in terms)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True, eq=False)
class Matrices:
    A: RealArray
    B: RealArray
    C: RealArray
    D: RealArray
    remark: str = ""

    @classmethod
    def of(cls, parts: Parts) -> Self:
        given = {r: parts[r] for r in "ABCDE" if r in parts and not is_empty(parts[r].value)}
        if (n := _length(given.get("A"))) > MAX_STATES:
            raise ProblemError(f"the model has {n} states, above the limit of {MAX_STATES}")
        M = {role: numbers(value, name) for role, (name, value) in given.items()}
        for role in "AB" if given.keys() - {"D"} else "D":
            if role not in given:
                raise ProblemError(f"the state-space model lacks its matrix {role}")
        M = {
            r: X.reshape(-1, 1) if r == "B" and X.shape == (n,) else np.atleast_2d(X)
            for r, X in M.items()
        }
        if not n:
            M |= {"A": np.zeros((0, 0)), "B": M["D"][:0], "C": M["D"][:, :0]}
        C = M.setdefault("C", np.eye(n))
        p, m = len(C), M["B"].shape[1]
        require_modest((p, m), "D")
        if "D" not in M or M["D"].tolist() == [[0]]:
            M["D"] = np.zeros((p, m))
        wanted = {"A": (n, n), "E": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
        faults = {
            role: f"{given[role].name} is {size_of(M[role].shape)}, but must be {size_of(shape)}"
            + (f" (if it is something else, write `ignore: [{given[role].name}]`)" * (role in "DE"))
            for role, shape in wanted.items()
            if role in given and M[role].shape != shape
        }
        A, B, D, remark = M["A"], M["B"], np.zeros((p, m)) if faults else M["D"], ""
        if "E" in M and faults.keys() <= {"D"}:
            try:
                A, B, C, D = explicit(M["E"], A, B, C, D)
            except ProblemError as error:
                faults = {"E": error.cause} | faults
            eliminated = f"singular, of index 1, which leaves {len(A)} of {n} states"
            remark = f"E is {'invertible' if len(A) == n else eliminated}"
        if faults:
            raise ProblemError("; also, ".join(faults.values()))
        return cls(A, B, C, D, remark)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.D), self.D.shape[1]

    @property
    def order(self) -> int:
        return len(self.A)

    def picked(self, rows: Places, columns: Places) -> Self:
        return replace(self, B=self.B[:, columns], C=self.C[rows], D=self.D[np.ix_(rows, columns)])

    def in_seconds(self, unit: float) -> Self:
        return replace(self, A=self.A / unit, B=self.B / unit)

    def delayed(self, lags: Lags) -> Self | None:
        """With states for the lags, if they can be put at the inputs and the outputs."""
        inputs = lags.min(axis=0)
        outputs = (lags - inputs)[:, 0]
        if np.any(lags != inputs + outputs[:, None]):
            return None
        A, B, C, D = _behind_lags(self.A, self.B, self.C, self.D, inputs)
        At, Ct, Bt, Dt = _behind_lags(A.T, C.T, B.T, D.T, outputs)
        return replace(self, A=At.T, B=Bt.T, C=Ct.T, D=Dt.T)

    def summary(self) -> str:
        return counted(self.order, "state") + (f" ({self.remark})" if self.remark else "")

    def keys(self, variable: str) -> dict[str, Any]:
        matrices = {role: getattr(self, role) for role in ("ABCD" if self.order else "D")}
        return {role: matrix.tolist() for role, matrix in matrices.items()}


def _length(part: Part | None) -> int:
    value = part.value if part else []
    return len(value) if isinstance(value, list) else [*getattr(value, "shape", ()), 1][0]


def _behind_lags(A: RealArray, B: RealArray, C: RealArray, D: RealArray, lags: Lags) -> Any:
    for j in np.flatnonzero(lags):
        n, k = len(A), int(lags[j])
        if n + k > MAX_STATES:
            raise ProblemError(
                f"with its delays, the model is above the limit of {MAX_STATES} states"
            )
        A, B, C = np.pad(A, (0, k)), np.pad(B, ((0, k), (0, 0))), np.pad(C, ((0, 0), (0, k)))
        A[:n, n], C[:, n], A[n:, n:] = B[:n, j], D[:, j], np.eye(k, k=1)
        D = D * (np.arange(D.shape[1]) != j)
        B[:, j] = np.arange(n + k) == n + k - 1
    return A, B, C, D


@dataclass(frozen=True, eq=False)
class Ratio:
    num: RealArray
    den: RealArray

    @property
    def order(self) -> int:
        return max(len(np.trim_zeros(side, "f")) for side in (self.num, self.den)) - 1

    def in_seconds(self, unit: float) -> "Ratio":
        return Ratio(*(side * unit ** np.arange(len(side))[::-1] for side in (self.num, self.den)))

    def delayed(self, lag: int) -> "Ratio":
        return Ratio(self.num, np.pad(self.den, (0, lag)))

    def keys(self) -> dict[str, Any]:
        return {"num": self.num.tolist(), "den": self.den.tolist()}

    def text(self, variable: str) -> str:
        return f"({polynomial_text(self.num, variable)})/({polynomial_text(self.den, variable)})"


@dataclass(frozen=True, eq=False)
class Factors:
    zeros: ComplexArray
    poles: ComplexArray
    gain: float

    @property
    def order(self) -> int:
        return max(len(self.zeros), len(self.poles))

    def in_seconds(self, unit: float) -> "Factors":
        excess = len(self.zeros) - len(self.poles)
        return Factors(
            self.zeros / unit, self.poles / unit, float(self.gain * np.float64(unit) ** excess)
        )

    def delayed(self, lag: int) -> "Factors":
        return replace(self, poles=np.pad(self.poles, (0, lag)))

    def keys(self) -> dict[str, Any]:
        return {"zeros": items(self.zeros), "poles": items(self.poles), "gain": self.gain}

    def text(self, variable: str) -> str:
        def product(roots: ComplexArray) -> str:
            factors = [
                f"(({variable} - ({r.real!r}))^2 + ({r.imag!r})^2)"
                if r.imag
                else f"({variable} - ({r.real!r}))"
                for r in roots.tolist()
                if r.imag >= 0
            ]
            return "*".join(factors) or "1"

        return f"({self.gain!r})*({product(self.zeros)})/({product(self.poles)})"


def paired_roots(value: Any, name: str) -> ComplexArray:
    """Roots in exact conjugate pairs. A root finder may leave a pair apart by its rounding."""
    roots = vector(value, name, complex)
    if len(roots) > MAX_EXPONENT:
        raise ProblemError(f"{name} is above the limit of degree {MAX_EXPONENT}")
    slack = 100 * np.finfo(float).eps * np.abs(roots)
    roots = np.where(np.abs(roots.imag) <= slack, roots.real, roots)
    lower = [*np.flatnonzero(roots.imag < 0)]
    for k in np.flatnonzero(roots.imag > 0):
        partner = min(lower, key=lambda j: abs(roots[j] - roots[k].conj()), default=k)
        if abs(roots[partner] - roots[k].conj()) > slack[k]:
            raise ProblemError(f"the root {roots[k]:g} in {name} needs its conjugate in the list")
        roots[partner] = roots[k].conj()
        lower.remove(partner)
    for k in lower:
        raise ProblemError(f"the root {roots[k]:g} in {name} needs its conjugate in the list")
    return roots


@dataclass(frozen=True, eq=False)
class Transfers:
    entries: list[list[Any]]  # of Ratio or of Factors

    @classmethod
    def of_ratios(cls, parts: Parts) -> Self:
        for role in ("num", "den"):
            if role not in parts:
                raise ProblemError(f"the transfer function lacks its {role}")
        nums, dens = _cells(parts["num"], vector), _cells(parts["den"], vector)
        if not is_cell(parts["num"].value) and len(nums) > 1 and dens.shape != (1, 1):
            raise ProblemError("num and den have several rows; save them as cells, as tfdata does")
        is_inverse = str(parts.get("Variable", Part("", "")).value) in _INVERSE_VARIABLES

        def ratio(num: RealArray, den: RealArray) -> Ratio:
            if not len(num) or not den.any() or max(len(num), len(den)) > MAX_EXPONENT:
                raise ProblemError(
                    f"num and den need from 1 to the limit of {MAX_EXPONENT} coefficients, "
                    "and den cannot be zero"
                )
            length = max(len(num), len(den)) * is_inverse
            return Ratio(*(np.pad(p, (0, max(length - len(p), 0))) for p in (num, den)))

        return cls(_entrywise(ratio, parts, num=nums, den=dens))

    @classmethod
    def of_factors(cls, parts: Parts) -> Self:
        zeros, poles = (
            _cells(parts.get(r, Part(r, [])), paired_roots, False) for r in ("zeros", "poles")
        )
        name, gain = parts.get("gain", Part("gain", 1.0))
        gains = np.atleast_2d(numbers(gain, name)).astype(object)
        return cls(_entrywise(Factors, parts, zeros=zeros, poles=poles, gain=gains))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries[0])

    @property
    def order(self) -> int:
        return int(max(entry.order for row in self.entries for entry in row))

    def picked(self, rows: Places, columns: Places) -> Self:
        return replace(self, entries=[[self.entries[i][j] for j in columns] for i in rows])

    def in_seconds(self, unit: float) -> Self:
        return replace(self, entries=[[e.in_seconds(unit) for e in row] for row in self.entries])

    def delayed(self, lags: Lags) -> Self:
        rows = enumerate(self.entries)
        entries = [[e.delayed(int(lags[i, j])) for j, e in enumerate(row)] for i, row in rows]
        return replace(self, entries=entries)

    def summary(self) -> str:
        return (
            f"order {self.order}"
            if self.shape == (1, 1)
            else f"entries of order up to {self.order}"
        )

    def keys(self, variable: str) -> dict[str, Any]:
        if self.shape == (1, 1):
            return dict(self.entries[0][0].keys())
        return {"tf": [[entry.text(variable) for entry in row] for row in self.entries]}


def _cells(part: Part, read: Any, has_rows: bool = True) -> np.ndarray:
    """A vector for each entry of a cell. The rows of a matrix are outputs, as ss2tf gives them."""
    name, value = part
    if not is_cell(value):
        array = numbers(value, name, complex)
        if has_rows and array.ndim == 3:  # As python-control nests its lists.
            value = np.empty(array.shape[:2], dtype=object)
            for place in np.ndindex(value.shape):
                value[place] = array[place]
        else:
            rows = [*array] if has_rows and array.ndim == 2 and min(array.shape) > 1 else [array]
            value = np.empty((len(rows), 1), dtype=object)
            for k, row in enumerate(rows):
                value[k, 0] = row
    if value.ndim != 2 or not 0 < value.size <= MAX_STATES:
        raise ProblemError(f"{name} is a cell of {size_of(value.shape)}, not outputs by inputs")
    cells = np.empty(value.shape, dtype=object)
    for place, entry in np.ndenumerate(value):
        cells[place] = read(entry, name)
    return cells


def _entrywise(entry: Any, parts: Parts, **cells: np.ndarray) -> list[list[Any]]:
    """The entries of a transfer matrix. All of them may share one `den`, or one list of poles."""
    shape = next(iter(cells.values())).shape
    for role, cell in cells.items():
        if cell.shape != shape and not (role in ("den", "poles") and cell.shape == (1, 1)):
            name = parts[role].name if role in parts else role
            raise ProblemError(f"{name} has {size_of(cell.shape)} entries, not {size_of(shape)}")
    grids = [np.broadcast_to(cell, shape) for cell in cells.values()]
    return [[entry(*(g[i, j] for g in grids)) for j in range(shape[1])] for i in range(shape[0])]


@dataclass(frozen=True, eq=False)
class Response:
    omega: RealArray
    values: ComplexArray  # outputs by inputs by frequencies
    order = 1  # Samples are never taken for a static gain.

    @classmethod
    def of(cls, parts: Parts) -> Self:
        omega = vector(parts["frequency"].value, parts["frequency"].name)
        values = numbers(parts["response"].value, parts["response"].name, complex)
        if values.ndim != 3 or values.shape[2] != len(omega) or not values.size:
            raise ProblemError(
                f"the response is {size_of(values.shape)}, not outputs by inputs by "
                f"{len(omega)} frequencies"
            )
        rising = np.argsort(omega)
        return cls(omega[rising], values[:, :, rising])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.values.shape[1]

    def picked(self, rows: Places, columns: Places) -> Self:
        return replace(self, values=self.values[np.ix_(rows, columns)])

    def in_seconds(self, unit: float) -> Self:
        return replace(self, omega=self.omega / unit)

    def behind(self, delays: RealArray) -> Self:
        return replace(self, values=self.values * np.exp(-1j * delays[..., None] * self.omega))

    def summary(self) -> str:
        return f"{len(self.omega)} samples from {self.omega[0]:.6g} to {self.omega[-1]:.6g} rad/s"

    def keys(self, variable: str) -> dict[str, Any]:
        def table(G: ComplexArray) -> dict[str, Any]:
            parts = {"omega": self.omega, "re": G.real, "im": G.imag}
            return {"samples": {name: part.tolist() for name, part in parts.items()}}

        rows = [[*map(table, row)] for row in self.values]
        return rows[0][0] if self.shape == (1, 1) else {"responses": rows}


Dynamics = Matrices | Transfers | Response
