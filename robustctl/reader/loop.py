"""The two ways of writing a loop for mu: a plant with weights, or a generalised plant."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator

from robustctl.certify.mu.claims import ControlledLoop
from robustctl.certify.mu.written import (
    WeightedLoop,
    WrittenBlock,
    WrittenClosedLoop,
    WrittenController,
    WrittenLoop,
    WrittenUncertainty,
)
from robustctl.errors import ProblemError, under
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.reader.family import CoverSpec, ListedPlants
from robustctl.reader.models import ControllerSpec, ModelSpec
from robustctl.reader.problem import ProblemSpec
from robustctl.reader.schema import Keyword, PositiveCount, Spec
from robustctl.reader.scope import Scope
from robustctl.reader.weights import UncertaintySpec, WeightsSpec, weight_of
from robustctl.uncertain.blocks import (
    Block,
    BlockStructure,
    ComplexScalar,
    FullBlock,
    RealScalar,
    Scalar,
)
from robustctl.uncertain.enclosure import approximation
from robustctl.uncertain.factors import Weight, factored_weight
from robustctl.uncertain.family import FamilyProblem, FittedModel
from robustctl.uncertain.feedback import FeedbackLoop, ProperLoop, excess_of_zeros
from robustctl.uncertain.lft import ParametricPlant
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.loop_views import LoopViews, exact_view, with_controller_blocks
from robustctl.uncertain.model import Model, Parameter
from robustctl.uncertain.weighting import AT_INPUT, AT_OUTPUT, Place, Uncertainty, weighted_loop

# The scales are unknowns at every frequency, and a repeated scalar has the square of its size.
MAX_BLOCKS, MAX_REPEATS = 100, 32

FIRST_ACCURACY = 1

ProblemT = TypeVar("ProblemT")
OfController = Callable[[float | None], tuple[Parameter, ...]]


def within_limits(structure: BlockStructure, key: str) -> BlockStructure:
    if len(structure.blocks) > MAX_BLOCKS:
        raise ProblemError(f"the loop has more than the limit of {MAX_BLOCKS} blocks", key)
    if any(isinstance(block, Scalar) and block.size > MAX_REPEATS for block in structure.blocks):
        raise ProblemError(f"a scalar is repeated more than the limit of {MAX_REPEATS} times", key)
    return structure


class GeneralisedPlantSpec(ModelSpec):
    controls: PositiveCount
    measurements: PositiveCount


def _rows_and_columns(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 2:
        raise ProblemError("expected a size, or [rows, columns]")
    return value if isinstance(value, list) else [value, value]


_Size = Annotated[tuple[PositiveCount, PositiveCount], BeforeValidator(_rows_and_columns)]


class BlockSpec(Spec):
    type: Annotated[Literal["full", "complex", "real"], Keyword]
    size: _Size = (1, 1)
    performance: bool = False

    def build(self) -> Block:
        rows, columns = self.size
        if self.type == "full":
            return FullBlock(rows, columns)
        if rows != columns:
            raise ProblemError("a repeated scalar is square; give one size, or use full", "size")
        return RealScalar(rows) if self.type == "real" else ComplexScalar(rows)


class LoopSpec(ProblemSpec):
    """The keys of a loop, which a method's schema adds its own to."""

    # Otherwise a plant without weights gets a performance block of gain zero, which is not written.
    needs_block: ClassVar[bool] = True

    plant: ModelSpec | None = None
    plants: ListedPlants | None = None
    cover: CoverSpec | None = None
    uncertainty: list[UncertaintySpec] | None = None
    weights: WeightsSpec | None = None
    generalized_plant: GeneralisedPlantSpec | None = None
    blocks: list[BlockSpec] | None = None

    @property
    def usual_feedback(self) -> Literal["negative", "positive"]:
        """u = -K y round a plant, and u = K y round a generalised one."""
        return "negative" if self.plant or self.plants else "positive"

    def problem(
        self,
        scope: Scope,
        build: Callable[[LoopViews, WrittenLoop], ProblemT],
        of_controller: OfController = lambda dt: (),
    ) -> ProblemT | FamilyProblem:
        """`build` takes the loop for the solvers, and its models as written for the referee.

        `of_controller` gives the parameters of the controller, at the plant's sample time.
        """

        def noted(models: list[Model], dt: float | None) -> tuple[Parameter, ...]:
            own = of_controller(dt)
            scope.note_unused((*(p for model in models for p in model.parameters), *own))
            return own

        def posed(views: LoopViews, written: WrittenLoop) -> ProblemT:
            return build(views, replace(written, of_controller=of_controller(written.plant.dt)))

        if self.cover and not self.plants:
            raise ProblemError("this goes with a list of `plants`", "cover")
        if self.generalized_plant is not None:
            for key in ("plant", "plants", "uncertainty", "weights"):
                if getattr(self, key) is not None:
                    cause = f"a generalized_plant already holds the {key}; keep one"
                    raise ProblemError(cause, key)
            P = self.generalized_plant.build(scope, "generalized_plant")
            noted([P], P.dt)
            return posed(*self._generalised_loop(self.generalized_plant, P))
        if self.blocks is not None and (self.plant or self.plants):
            raise ProblemError(
                "blocks go with a generalized_plant; a plant takes uncertainty and weights",
                "blocks",
            )
        if self.plants:
            return self._family_problem(self.plants, scope, posed, noted)
        if self.plant is None:
            raise ProblemError("give a plant, a list of plants, or a generalized_plant", "plant")
        G = self.plant.build(scope, "plant")
        is_varied = any(p.range and p.range.half_width for p in noted([G], G.dt))
        return posed(*self._weighted_loop(G, scope, is_varied=is_varied))

    def _family_problem(
        self,
        plants: ListedPlants,
        scope: Scope,
        build: Callable[[LoopViews, WrittenLoop], Any],
        noted: Callable[[list[Model], float | None], object],
    ) -> FamilyProblem:
        others = {each.type for each in self.uncertainty or ()}
        family = (self.cover or CoverSpec()).family(self.plant, plants, others, scope)
        models = [each for each in (family.nominal, *family.members) if isinstance(each, Model)]
        noted(models, family.dt)

        def covered(G: Model, place: Place, W: Model) -> Any:
            return build(*self._weighted_loop(G, scope, (place, W)))

        # Stand-ins for what is yet to be fitted let the other faults be found while reading.
        none = np.zeros(0, dtype=complex)
        W = FittedModel(1.0, none, none).model(family.dt)
        G = family.nominal or FittedModel(1.0, none, np.full(3, -0.5 + 0j)).model(family.dt)
        places: list[Place] = []
        faults = []
        for place in family.places:
            try:
                loop = covered(G, place, W).loop
                # A plant's integrator cancels a weight's only for an uncertainty that follows it.
                first = place == "output" and loop.marginal
                places.insert(0 if first else len(places), place)
            except ProblemError as error:
                faults.append(error)
        if not places:
            raise faults[0]
        return FamilyProblem(replace(family, places=tuple(places)), covered)

    def _weighted_loop(
        self,
        G: Model,
        scope: Scope,
        cover: tuple[Place, Model] | None = None,
        is_varied: bool = False,
    ) -> tuple[LoopViews, WrittenLoop]:
        """`is_varied` says that the controller has ranges, which may be all there is to measure."""
        uncertainty, written = [], []
        for index, each in enumerate(self.uncertainty or ()):
            model, W = weight_of(each.weight, scope, ("uncertainty", index, "weight"), G.dt)
            uncertainty.append(Uncertainty(each.type, W, each.structure == "diagonal"))
            written.append(WrittenUncertainty(each.type, model, each.structure == "diagonal"))
        if cover:
            uncertainty.append(Uncertainty(cover[0], factored_weight(cover[1])))
            written.append(WrittenUncertainty(*cover, False))
        stated = self.weights or WeightsSpec()
        weights, scale = stated.build(scope, G.dt), stated.input_scale or 1.0
        filters = {name: W for name, (_, W) in weights.items()}
        # A loop needs a block until it has the controller's, and then this one is left out.
        is_spare = (is_varied or not (self.needs_block or uncertainty)) and not weights
        spare = {"S": Weight(StateSpace.static(0.0))} if is_spare else {}

        def build(plant: ParametricPlant) -> UncertainLoop:
            loop = weighted_loop(plant, uncertainty, filters | spare, scale, may_rescale=True)
            within_limits(loop.structure, "plant")
            return loop

        models = {name: model for name, (model, _) in weights.items()}
        views = LoopViews(G, build, part="uncertainty" if spare and self.needs_block else None)
        return views, WeightedLoop.of(G, tuple(written), models, scale)

    def loop_of(self, views: LoopViews) -> UncertainLoop:
        """The exact loop if there is one, and otherwise an approximation that has the views."""
        with under("plant" if self.plant else "plants" if self.plants else "generalized_plant"):
            plant, is_exact = _first_view(views.plant)
        return replace(views.build(plant), views=None if is_exact else views)

    def closed_by(
        self, views: LoopViews, model: Model, feedback: Literal["negative", "positive"]
    ) -> tuple[UncertainLoop, Controller]:
        """The loop and its controller. The blocks of any ranges or dead time in that join it."""
        loop, positive = self.loop_of(views), feedback == "positive"
        with under("controller"):
            own, is_exact = _first_view(model)
            K, extra = own.system, own.channels
            if is_exact and not (extra or views.part):
                return loop, Controller(K, feedback)
            bare = StateSpace(K.A, K.B[:, extra:], K.C[extra:], K.D[extra:, extra:], K.dt)
            views = replace(views, controller=model, positive=positive)
            kept = None if is_exact and not loop.views else views
            replace(loop, views=kept).require_fit(bare if positive else -bare)
        loop, K = with_controller_blocks(loop, own, positive)
        if (measured := loop.uncertainty_part() if views.part else loop) is None:
            raise ProblemError("no parameter with a range affects this loop", "parameters")
        loop = measured
        within_limits(loop.structure, "controller")
        return replace(loop, views=kept), Controller(K if positive else -K, feedback)

    def _generalised_loop(
        self, written: GeneralisedPlantSpec, model: Model
    ) -> tuple[LoopViews, WrittenLoop]:
        blocks = self.written_blocks()
        stated = tuple(WrittenBlock(block.type, *block.size) for block in self.blocks or ())
        performance = any(block.performance for block in self.blocks or ())
        errors, disturbances = model.outputs - written.measurements, model.inputs - written.controls
        is_varied = any(p.range and p.range.half_width for p in model.parameters)
        if self.blocks is None and (min(errors, disturbances) > 0 or not is_varied):
            # Where no channel is left, the loop itself names the count that is at fault.
            rows, columns = max(disturbances, 1), max(errors, 1)
            blocks, performance = (FullBlock(rows, columns),), True
            stated = (WrittenBlock("full", rows, columns),)
        elif min(errors, disturbances) > 0:
            BlockStructure(blocks).require_fit(errors, disturbances)
        sizes = written.controls, written.measurements

        def build(plant: ParametricPlant) -> UncertainLoop:
            structure = within_limits(BlockStructure((*plant.blocks, *blocks)), "blocks")
            return UncertainLoop(
                plant.system, structure, *sizes, performance, plant.parameters, errors=plant.errors
            )

        return LoopViews(model, build), WrittenLoop(model, *sizes, stated, performance)

    def written_blocks(self) -> tuple[Block, ...]:
        written, blocks = self.blocks or [], []
        for index, block in enumerate(written):
            with under("blocks", index):
                if block.performance and (block.type != "full" or index < len(written) - 1):
                    raise ProblemError("performance is one full block, the last", "performance")
                blocks.append(block.build())
        return tuple(blocks)


class ControlledLoopSpec(LoopSpec):
    """A loop that is closed by a given controller."""

    controller: ControllerSpec | None = None

    def controlled(
        self, scope: Scope, build: Callable[[ControlledLoop], ProblemT]
    ) -> ProblemT | FamilyProblem:
        @cache
        def model(dt: float | None) -> Model | None:
            return self.controller.build(scope, "controller", dt=dt) if self.controller else None

        return self.problem(
            scope,
            lambda views, written: build(self._closed(views, written, model(views.plant.dt))),
            lambda dt: K.parameters if (K := model(dt)) else (),
        )

    def _closed(self, views: LoopViews, written: WrittenLoop, K: Model | None) -> ControlledLoop:
        if self.controller is None or K is None:
            self.loop_of(views)
            raise ProblemError("this key is required to close the loop", "controller")
        closed = WrittenClosedLoop(written, WrittenController(K, self.controller.feedback))
        with under("controller"):
            is_improper = excess_of_zeros(K) > 0
        if is_improper and isinstance(written, WeightedLoop):
            proper = FeedbackLoop(views.plant, K).proper
            views, K = _with_lead(views, written, proper), proper.controller
            closed = replace(closed, lead=(proper.rate, proper.lead))
        loop, controller = self.closed_by(views, K, self.controller.feedback or self.usual_feedback)
        return ControlledLoop(loop, controller, closed)


def _with_lead(views: LoopViews, written: WeightedLoop, proper: ProperLoop) -> LoopViews:
    """The views of the plant that has taken over an improper controller's lead.

    A scalar factor commutes with a block at the plant's input, but not with one across the plant.
    """
    names = written.weights.keys()
    across = [f"a weight on {name}" for name in ("KS", "GS") if name in names]
    across += ["additive uncertainty" for each in written.uncertainty if each.place == "additive"]
    if names & AT_INPUT and names & AT_OUTPUT:
        across.append("weights at both the plant's input and its output")
    if across:
        raise ProblemError(
            f"an improper controller cannot be analysed with {across[0]}; add the filter pole that "
            "it will have, which changes mu",
            "controller",
        )
    completed = partial(proper.completed, proper.plant)

    def build(plant: ParametricPlant) -> UncertainLoop:
        return views.build(replace(plant, system=completed(plant.system, plant.channels)))

    return replace(views, plant=proper.plant, build=build, completed=completed)


def _first_view(model: Model) -> tuple[ParametricPlant, bool]:
    """The exact LFT or else an approximation, and whether it is the former."""
    found = exact_view(model)
    return found or approximation(model, FIRST_ACCURACY), found is not None
