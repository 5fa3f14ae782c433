"""The checked request, which the planner and every method take.

`Problem.checked` traces and tests the user's functions once. A `Problem` never changes: a later
stage that learns something, such as a sampler or the size of the run, makes a changed copy. Shapes
are written with P for the size of θ, M for that of F and H for that of the payoff.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from malliax._core import arguments
from malliax._core.compiling.frozen import Frozen, at_width
from malliax._core.fields import Shapes
from malliax._core.tracing.symmetry import Form
from malliax._core.types import Bools, Numeric, Params, PyTree
from malliax.engine.request.checks import ReturnsDict, refuse_whole_numbers, tracing
from malliax.engine.request.keys import freeze_model, functional_form
from malliax.engine.request.padding import check_padding
from malliax.engine.request.request import Request
from malliax.engine.request.sizes import Facts, resolved
from malliax.engine.request.streaming import STREAMED_WIDTH, streaming_for
from malliax.engine.request.targets import Composite, joined_model, measured_model, reduced
from malliax.engine.run.batch import Batch, make_batch
from malliax.engine.run.loop import collect
from malliax.engine.run.quasi_random import QuasiRandom
from malliax.engine.run.sampler import PLAIN, Sampler
from malliax.engine.run.seeds import Stream, as_integer
from malliax.engine.run.source import Source
from malliax.paths.binding import bound_model
from malliax.paths.model import Model, process_at
from malliax.paths.parameters import chosen_names, flatten
from malliax.paths.payoffs import AtLevels, Exceeds, Ratio, RiskMeasure, Target, check_target
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.setup import Setup
from malliax.results.concern import Concern


class ProblemLimits(NamedTuple):
    #: Event slots that a pilot may use, a fraction of a second's work, unless the run is larger.
    pilot_slots: int = 10_000_000
    #: With more components of θ than this, controls for each of them would outweigh the run.
    many_components: int = 16
    #: Forward mode is as quick as reverse mode up to this many components of θ for each of F.
    forward_components: int = 8
    #: The most components of F: daily values for ten years. A pilot keeps all of them.
    most_values: int = 4096
    #: The most components of F for which a sum is taken event by event. Beyond it the program
    #: grows faster than the passes that it saves.
    most_separable_values: int = 4
    #: Up to this many outputs of a path need not make its batch smaller.
    few_columns: int = 256
    #: What a path costs besides its events, in slots.
    overhead_slots: int = 8
    #: A stage planned for more slots than this takes longer than a search for a better method. The
    #: second figure is for paths that are not stored, where that search is a single fit.
    brief_slots: tuple[float, float] = (4e8, 1e8)
    #: A step of a process with this many kinds of event costs one slot more.
    kinds_a_slot: int = 8
    #: Paths run one at a time if the longest are this many times the mean. Vector instructions
    #: gain less than a tile then loses by waiting for its longest.
    uneven: float = 8.0
    #: The paths of a batch that is not stored, if they have up to so many steps, and if more.
    streamed_batch: tuple[int, int, int] = (2048, 8192, 256)
    #: The paths for which a first stage is planned, if they are long and if they are short.
    first_stage: tuple[int, int] = (1 << 13, 1 << 18)


LIMITS = ProblemLimits()
_RUNS = Stream.MAIN, Stream.PILOT


def check_model(model: Model, payoff: Target) -> None:
    """Refuse a model or a payoff of the wrong type or signature."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model(process, functional); got {model!r}.")
    check_target("payoff", payoff)


@dataclass(frozen=True)
class Problem:
    """A checked request. Compiled programs take its `setup`, and the host reads the rest."""

    setup: Setup
    payoff_shape: tuple[int, ...]
    facts: Facts
    #: The size of the run that is planned for. It sets how deep the searches go.
    paths: int
    seed: int
    #: Whether the plan will also run at other parameters, as under `differentiable`.
    reused_at_other_params: bool = False
    #: Whether the result only steers a search, so that no rare part or kink need be sought.
    is_rough: bool = False
    #: Generic values of the parameters nearby, at which such a plan's assumptions are checked too.
    neighbours: tuple[Params, ...] = ()
    #: Supplies the random numbers and the weights of all paths, the pilot's too.
    sampler: Sampler = PLAIN
    #: Whether the user wants quasi-random paths, or None to use them where they pay.
    quasi_random: bool | None = False
    #: The quasi-random points, once it is settled that the run uses them.
    points: QuasiRandom | None = None
    #: The part of the result that plain paths would miss, in their standard errors.
    unseen: float = 0.0
    #: Makes a sampler for the searches for jumps, which need rare paths and no weights.
    probe_sampler: Callable[[], Sampler] | None = None
    #: What the paths cannot show, whatever the estimator. The entries are the payoff's outputs.
    concerns: tuple[Concern, ...] = ()
    #: Whether the run may stop short of `paths`, at a target for its standard error.
    may_stop_early: bool = False
    #: Whether any valid method would meet that target before a second one had compiled.
    is_brief: bool = False
    #: The risk measure that is asked for in place of a mean. The payoff then only gives its shape.
    measure: RiskMeasure | None = None
    #: Whether the call asks for the ratio of the means of the payoff's two rows.
    is_ratio: bool = False
    #: The function of the payoff's means, and of risk measures, that is asked for in their place.
    composite: Composite | None = None
    #: The shapes in F and in the result, if the user's F or the user's target is a dict.
    value_fields: Shapes | None = None
    fields: Shapes | None = None
    #: As in `Reduced`.
    unjoined: Callable[[Params, Any], Any] | None = None
    #: Whether the run deals its paths into replicates, which give every covariance.
    replicated: bool = False

    def __post_init__(self) -> None:
        if self.setup.streaming and (self.sampler.is_weighted or self.points):
            # A sampler supplies numbers for each slot of a stored path.
            object.__setattr__(self, "setup", at_width(self.setup.stored(), self.facts.width))

    @classmethod
    def checked(cls, request: Request, is_rough: bool = False) -> Self:
        """Trace and test the request's model and payoff, and raise an error for any fault in them.

        This settles the width of the paths, the shapes of F and the payoff, and whether paths are
        stored.
        """
        check_model(request.model, target := request.payoff)
        model = request.model
        model = measured_model(model, target) if isinstance(target, RiskMeasure) else model
        try:
            return cls._checked(request, model, None, is_rough)
        except ReturnsDict as found:
            return cls._checked(request, joined_model(model), found.shapes, is_rough)

    @classmethod
    def _checked(
        cls, request: Request, model: Model, value_fields: Shapes | None, is_rough: bool
    ) -> Self:
        """Check the request for a `model` whose F is an array, which may join `value_fields`."""
        params, layout = flatten(request.params)
        seed = as_integer(request.seed)
        model = bound_model(model, layout)
        if arguments.is_traced(params):
            raise TypeError("params are traced. Use differentiable(...) inside jit, grad or vmap.")
        names = () if request.wrt is False else chosen_names(request.wrt, params, layout.doubts)
        keys: dict[tuple[int, int], tuple[Frozen[Model], tuple[int, ...]]] = {}

        def frozen(model: Model, width: int) -> tuple[Frozen[Model], tuple[int, ...]]:
            if (id(model), width) not in keys:
                keys[id(model), width] = freeze_model(model, params, width)
            return keys[id(model), width]

        with tracing("process", params):
            # A trial's width moves with the parameters, and must not key a path that is not stored.
            may_stream = isinstance(process_at(model, params), JumpProcess)
            model, sized, process, unsampled = resolved(
                model, params, lambda x: frozen(x, STREAMED_WIDTH)[0] if may_stream else x
            )
            facts = Facts.of(model, params, process)
            refuse_whole_numbers(sized, process, params, names)
            source = Source(facts.candidates, True, seed, Stream.CHECKS)
        frozen_model, value_shape = frozen(model, STREAMED_WIDTH if may_stream else source.width)
        if (size := math.prod(value_shape)) > LIMITS.most_values:
            raise ValueError(
                f"functional returns {size:,} numbers, and the limit is {LIMITS.most_values:,}. "
                "Reduce them in the functional to those that the payoff needs."
            )
        payoff = request.payoff
        target = reduced(payoff, request.model, layout, params, value_fields or value_shape)
        if (is_dict := isinstance(target.fields, Mapping)) and not request.takes_dict:
            raise TypeError(
                "payoff gives a dict, which only expectation, sensitivity and hessian take. Pass "
                "one of its entries, or join them with jnp.stack."
            )
        measure = payoff if isinstance(payoff, RiskMeasure) else None
        payoff = Exceeds(np.zeros(measure.p.shape)) if measure else payoff
        form = functional_form(frozen_model, params)
        is_sum = form == Form.SUM and model.latent is None and process.has_independent_events
        is_sum &= process.kind_count == 1
        setup = Setup(
            frozen_model,
            payoff if isinstance(payoff, AtLevels) else target.payoff,
            params,
            names,
            value_shape,
            separable=is_sum and size <= LIMITS.most_separable_values,
        )
        streaming, summary_size = streaming_for(setup)
        setup = replace(setup, streaming=streaming) if streaming else at_width(setup, source.width)
        facts = facts._replace(
            kinds=process.kind_count,
            own_times=process.makes_own_times,
            summary_size=summary_size,
            ordered=form == Form.ORDERED or not process.has_independent_events,
            has_narrow_peak=process.has_narrow_peak(),
            unsampled_peaks=unsampled,
        )
        problem = cls(
            setup,
            target.payoff_shape,
            facts,
            request.paths or 0,
            seed,
            quasi_random=request.quasi_random,
            measure=measure,
            is_ratio=isinstance(payoff, Ratio),
            composite=target.composite,
            value_fields=value_fields,
            fields=target.fields if is_dict else None,
            unjoined=target.unjoined,
            replicated=request.replicated,
            is_rough=is_rough and measure is None,
        )
        if request.has_target:
            problem = problem.staged(int(np.clip(problem._brief_paths, *LIMITS.first_stage)))
        if not (streaming or is_rough):
            check_padding(setup, problem.source(Stream.CHECKS))
        return problem

    @cached_property
    def stored(self) -> Self:
        """The same problem on stored paths, for a method or a search that needs their events."""
        if not self.setup.streaming:
            return self
        return replace(self, setup=at_width(self.setup.stored(), self.facts.width))

    def without_control(self) -> Self:
        """Return the problem whose paths sum no martingale control."""
        streaming = self.setup.streaming
        return self.with_setup(streaming=replace(streaming, effects=None)) if streaming else self

    @property
    def steps(self) -> float:
        """What a path costs, in slots of a stored path with one kind of event."""
        per_step = 1 + self.facts.kinds / LIMITS.kinds_a_slot * (self.facts.kinds > 1)
        return self.facts.width * per_step + LIMITS.overhead_slots

    @property
    def _brief_paths(self) -> int:
        """The most paths of a brief run, as a power of two."""
        slots = LIMITS.brief_slots[bool(self.setup.streaming)]
        return 1 << (int(slots / self.steps + 1).bit_length() - 1)

    def staged(self, paths: int, may_be_brief: bool = True) -> Self:
        """Return the problem for one stage of `paths` paths, in a run with a target precision."""
        is_brief = may_be_brief and paths <= self._brief_paths
        return replace(self, paths=paths, may_stop_early=True, is_brief=is_brief)

    @property
    def width(self) -> int:
        """The number of event slots that suffices for nearly every batch."""
        return STREAMED_WIDTH if self.setup.streaming else self.facts.width

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are differentiated."""
        return self.setup.wrt

    @property
    def outputs(self) -> int:
        """H, the size of the payoff."""
        return math.prod(self.payoff_shape)

    @property
    def result_shape(self) -> tuple[int, ...]:
        """The shape of the estimated value: that of the payoff, less the two sides of a ratio."""
        if self.composite:
            return self.composite.shape
        return self.payoff_shape[1:] if self.is_ratio else self.payoff_shape

    @property
    def value_size(self) -> int:
        """M, the size of F."""
        return math.prod(self.setup.value_shape)

    @property
    def dimension(self) -> int:
        """P, the size of θ."""
        return len(self.component_names)

    @cached_property
    def component_names(self) -> NDArray[np.object_]:
        """The parameter that each component of θ belongs to, as plain strings."""
        names = np.array(self.names, object)
        return np.repeat(names, [self.setup.params[name].size for name in self.names])

    @cached_property
    def memo(self) -> dict[object, Any]:
        """A cache for costly searches. A changed copy of the problem starts afresh."""
        return {}

    def rows(self, names: Iterable[str]) -> Bools:
        """Mark the components of θ that belong to the parameters `names`."""
        return np.isin(self.component_names, list(names))

    @property
    def has_many_components(self) -> bool:
        """Whether θ is so large that what is kept for each of its components must be small."""
        return self.dimension > LIMITS.many_components

    def describe(self, method: str) -> str:
        """Return the name of a `method` as a result shows it, with the problem's sampling."""
        named = self.sampler.describe(method)
        return f"{named}, on quasi-random paths" if named and self.points else named

    def independent_by_default(self) -> Self:
        """Return the problem without quasi-random paths, unless the user has asked for them."""
        return self if self.quasi_random or not self.points else replace(self, points=None)

    def with_setup(self, **changes: PyTree) -> Self:
        """Return the problem with these fields of its setup changed."""
        return replace(self, setup=replace(self.setup, **changes))

    def at(self, params: Params) -> Self:
        """Return the problem at these parameters, or raise a `ValueError` if out of range."""
        setup = self.setup.at(params)
        facts = self.facts.at(setup.frozen_model, setup.params)
        return replace(self, setup=setup, facts=facts, neighbours=())

    def source(
        self, stream: Stream, ordered: bool = False, ceiling: Numeric | None = None
    ) -> Source:
        """Return the source of draws on one random `stream`.

        The events are in time order if the model needs that, or if `ordered` asks. With a
        `ceiling`, paths have that many candidate events on average, to be thinned to any lower
        rate.
        """
        columns = 2 * max(self.dimension, 1) * self.outputs
        # The runs of one statistic share their paths only if their batches have one size.
        columns = 1 if self.replicated and columns <= LIMITS.few_columns else columns
        if self.setup.streaming:
            usual, steps, fewer = LIMITS.streamed_batch
            return Source(
                *(0.0, False, self.seed, stream),
                columns=max(columns, self.facts.summary_size, self.value_size),
                own_times=True,
                streamed=True,
                replicated=self.replicated and stream == Stream.MAIN,
                uneven=self.facts.candidates > LIMITS.uneven * (self.facts.expected_events + 4),
                largest_batch=usual if self.facts.candidates <= steps else fewer,
            )
        return Source(
            self.facts.candidates if ceiling is None else float(ceiling),
            ordered or self.facts.ordered,
            self.seed,
            stream,
            columns=max(
                columns, self._numbers_a_path * max(self.facts.kinds // LIMITS.kinds_a_slot, 1)
            ),
            run_paths=0 if self.is_brief else self.paths,
            coupled=ceiling is not None,
            own_times=self.facts.own_times,
            sampler=self.sampler,
            quasi_random=self.points if stream in _RUNS else None,
            replicated=self.replicated and stream == Stream.MAIN,
        )

    @property
    def _numbers_a_path(self) -> int:
        """A guess at the largest array of one path: a vector F often has a row for each event."""
        rows = 1 if self.setup.streaming else self.value_size // LIMITS.most_separable_values
        return self.facts.width * max(rows, 1)

    def affordable(self, paths: int) -> int:
        """Reduce a pilot's number of `paths` to what time and memory allow on long paths."""
        return min(paths, max(LIMITS.pilot_slots // self._numbers_a_path, self.paths // 4, 8))

    def observe(self, function: Callable[[Batch], PyTree], paths: int, source: Source) -> PyTree:
        """Apply `function` to an `affordable` number of paths in batches, stacked last."""
        return collect(
            lambda x: function(make_batch(self.setup, x)), source, self.affordable(paths)
        )
