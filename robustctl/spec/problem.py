"""The keys that every problem has, and the way from a source to a typed problem."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from robustctl.errors import ProblemError, under
from robustctl.spec.axes import SweptValues
from robustctl.spec.files import inline_files
from robustctl.spec.requirements import Comparison
from robustctl.spec.schema import Count, Entry, Keyword, Positive, Spec, validate
from robustctl.spec.scope import ParameterSpec, Scope, read_constants, read_scope
from robustctl.spec.source import Source


class ProblemSpec(Spec):
    """Each method's schema adds its own keys to these, and implements `build`."""

    method: Annotated[str, Keyword] | None = None
    title: Annotated[str, BeforeValidator(str)] | None = None
    constants: dict[str, Entry] = {}
    parameters: dict[str, ParameterSpec] = {}
    seed: Count = 0
    time_limit: Positive | None = None
    require: dict[str, Comparison] = {}
    sweep: dict[str, SweptValues] = {}

    def build(self, scope: Scope) -> Any:
        """The method's own problem dataclass."""
        raise NotImplementedError


@dataclass(frozen=True)
class Reading:
    spec: ProblemSpec
    problem: Any
    warnings: tuple[str, ...]


def read_problem(source: Source, method: str, schema: type[ProblemSpec]) -> Reading:
    """Raises a ProblemError, or a group of them. Afterwards `source.data` needs no other file."""
    stated = source.data.get("method") or method
    if str(stated).lower().replace("_", "-") != method:
        raise ProblemError(f"this is a problem for '{stated}', not for '{method}'", "method")
    source.data["method"] = method
    inline_files(source)
    with under("constants"):
        constants = read_constants(source.data.get("constants"))
    spec = validate(schema, source.data, constants)
    problem = spec.build(read_scope(constants, spec.parameters))
    unswept = ["The `sweep` block is for `robustctl sweep`; this is the problem as written."]
    return Reading(spec, problem, (*source.warnings, *(unswept if spec.sweep else ())))
