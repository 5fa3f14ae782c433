"""Tracing the user's model and payoff, to key their compiled programs and to learn the form of F.

Two functions with the same traced program share everything that was compiled for either, so a new
lambda or a sweep over parameters compiles nothing. Tracing is also where a function is refused if
it draws its own random numbers, or calls back to Python in a way that loses precision.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from malliax._core.compiling.cache import cached
from malliax._core.compiling.frozen import OWN_RANDOMNESS, Frozen, freeze
from malliax._core.precision import is_globally_float64
from malliax._core.tracing.forward_mode import without_reverse_rules
from malliax._core.tracing.jaxprs import Family, Program, trace
from malliax._core.tracing.symmetry import Form, form_of
from malliax._core.types import Array, Params, Payoff, PyTree
from malliax.engine.request.checks import as_real_array, tracing
from malliax.laws.composition import is_standard, parts
from malliax.laws.density import log_prob
from malliax.laws.empirical import Empirical
from malliax.laws.support import support
from malliax.laws.transport import location_scale
from malliax.paths.events import Events, slots_of, with_slots
from malliax.paths.model import Additive, Model, laws_at, process_at
from malliax.paths.processes.draw import Draw
from malliax.paths.realise import realise

_CALLBACK = (
    "{name} calls back to Python with 64-bit values, which JAX narrows on its own threads. Call "
    "jax.config.update('jax_enable_x64', True) at the start of your program, or write it in JAX."
)
_RANDOM = {Family.RANDOM, Family.RANDOM_GAMMA}


def _shapes_of(params: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), float), params)


def _value(model: Model, params: Params, events: Events) -> Array:
    with tracing("process", params):
        seen = process_at(model, params).observed(events)
    with tracing("functional", params):
        return as_real_array("functional", model.functional(params, seen))


def _trace_model(model: Model, shapes: PyTree, width: int) -> Program:
    """Trace all that defines the model: events, F, the intensity and any unfamiliar law."""

    def everything(params: Params, draw: Draw) -> PyTree:
        with tracing("process", params):
            events = realise(model, params, draw)[0]
            process = process_at(model, params)
            laws = laws_at(model, params)
            facts = process.defining_terms(events)
            for group, law in laws.items():
                # A standard law is what its sampler says, and its classes are in the name.
                if not is_standard(law) and not isinstance(law, Empirical):
                    bounds = support(law)
                    facts += [
                        log_prob(law, group.of(events)),
                        location_scale(law),
                        bounds.lower,
                        bounds.upper,
                    ]
        return _value(model, params, events), events, facts

    return trace(everything, shapes, Draw.fixed(5, width))


def freeze_model(model: Model, params: Params, width: int) -> tuple[Frozen[Model], tuple[int, ...]]:
    """Return the model keyed by its program on `width` event slots, and the shape of F."""
    laws = laws_at(model, params).items()
    process = process_at(model, params)
    kinds = [type(process), *(type(x) for _, law in laws for x in parts(law))]
    label = " ".join([*(kind.__qualname__ for kind in kinds), *(x.field for x, _ in laws)])
    # The splits change a trial, whose program is not among those that key the model.
    label += " additive" * isinstance(model.functional, Additive) + f" {process.splits}"

    def keyed(model: Model) -> tuple[Frozen[Model], Program]:
        return freeze(
            "model", model, partial(_trace_model, model, _shapes_of(params)), width, label
        )

    frozen, program = keyed(model)
    if program.has(Family.REVERSE_RULE):
        frozen, program = keyed(_in_forward_mode(model))
    return frozen, program.outputs[0].shape


def _in_forward_mode(model: Model) -> Model:
    """Return the model with a functional that forward mode follows through a `custom_vjp`."""
    functional = model.functional
    if isinstance(functional, Additive):
        return replace(
            model, functional=Additive(partial(without_reverse_rules, functional.kernel))
        )
    return replace(model, functional=partial(without_reverse_rules, functional))


def _trace_payoff(
    name: str, payoff: Payoff, params: PyTree, shape: tuple[int, ...], _: int
) -> Program:
    with tracing(name, params):
        return trace(lambda *x: as_real_array(name, payoff(*x)), params, np.zeros(shape))


def freeze_payoff(
    payoff: Payoff, params: PyTree, shape: tuple[int, ...], name: str = "payoff"
) -> tuple[Frozen[Payoff], tuple[int, ...]]:
    """Return the payoff keyed by its program for an F of this `shape`, and its value's shape."""

    def keyed(payoff: Payoff) -> tuple[Frozen[Payoff], Program]:
        return freeze(name, payoff, partial(_trace_payoff, name, payoff, _shapes_of(params), shape))

    frozen, program = keyed(payoff)
    if program.has(Family.REVERSE_RULE):
        frozen, program = keyed(partial(without_reverse_rules, payoff))
    _refuse_unrepeatable(name, program)
    return frozen, program.outputs[0].shape


def functional_form(model: Frozen[Model], params: Params) -> Form:
    """Tell from its program whether F sums over the events, ignores their order, or needs it."""
    return _form(model, tuple(_shapes_of(params).items()))


@cached
def _form(frozen: Frozen[Model], shapes: tuple[tuple[str, jax.ShapeDtypeStruct], ...]) -> Form:
    model = frozen.value
    params = dict(shapes)
    assert frozen.width is not None
    # A number of slots that no other axis of the program is likely to have.
    width = 4 * frozen.width + 1009
    events = jax.eval_shape(lambda p: realise(model, p, Draw.fixed(5, width))[0], params)

    def value(slots: dict[str, Array], params: Params, rest: Events) -> Array:
        return _value(model, params, with_slots(rest, slots))

    slots = slots_of(events)
    try:
        program = trace(value, slots, params, with_slots(events, dict.fromkeys(slots)))
    except (TypeError, ValueError):
        # It works at the real width, so it must have a table with a row for each slot.
        return Form.ORDERED
    _refuse_unrepeatable("functional", program)
    inputs = [Form.LOCAL] * len(slots) + [Form.CONSTANT] * (len(program.inputs) - len(slots))
    form = form_of(program, inputs, width)[0]
    return Form.SUM if isinstance(model.functional, Additive) or form < Form.SUM else form


def _refuse_unrepeatable(name: str, program: Program) -> None:
    """Refuse a function that would compute something else in a batch than it does alone."""
    if _draws_from_a_fixed_key(program):
        raise ValueError(OWN_RANDOMNESS.format(name=name))
    returned = [y for x in program.walk() if x.family == Family.CALLBACK for y in x.outputs]
    if any(x.dtype.itemsize == 8 for x in returned) and not is_globally_float64():
        raise TypeError(_CALLBACK.format(name=name))


def _draws_from_a_fixed_key(program: Program) -> bool:
    """Whether `jax.random` is used with a key that no input reaches."""
    reached = set(program.inputs)
    for operation in program.operations:
        has_fixed_key = any(x.is_key and x not in reached for x in operation.inputs)
        if has_fixed_key and {x.family for x in operation.walk()} & _RANDOM:
            return True
        if any(map(_draws_from_a_fixed_key, operation.programs)):
            return True
        if reached.intersection(operation.inputs):
            reached.update(operation.outputs)
    return False
