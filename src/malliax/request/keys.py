"""Tracing the model and the payoff, which keys their programs and shows what form F has."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from malliax._tracing.frozen import OWN_RANDOMNESS, Frozen, freeze, trace
from malliax._tracing.jaxprs import bodies, equations
from malliax._tracing.symmetry import Form, form_of
from malliax._types import Array, Params, Payoff
from malliax.events import Events
from malliax.laws.composition import is_standard, parts
from malliax.laws.density import log_prob
from malliax.laws.empirical import Empirical
from malliax.laws.support import support
from malliax.laws.transport import location_scale
from malliax.model import Additive, Model, laws_at, process_at
from malliax.processes.draw import Draw
from malliax.realise import realise
from malliax.request.probes import as_real_array, tracing

_CALLBACK = (
    "{name} calls back to Python with 64-bit values, which JAX narrows on its own threads. Call "
    "jax.config.update('jax_enable_x64', True) at the start of your program, or write it in JAX."
)


def _blank(params: Params) -> dict[str, jax.ShapeDtypeStruct]:
    return {name: jax.ShapeDtypeStruct(np.shape(x), float) for name, x in params.items()}


def _value(model: Model, params: Params, events: Events) -> Array:
    with tracing("functional", params):
        return as_real_array("functional", model.functional(params, events))


def _trace_model(model: Model, shapes: Any, width: int) -> core.ClosedJaxpr:
    def everything(params: Params, draw: Draw) -> Any:
        with tracing("process", params):
            events = realise(model, params, draw)[0]
            process, laws = process_at(model, params), laws_at(model, params)
            facts = [process.log_density(events), process.likelihood_terms(events), process.bound]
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
    """The keyed model, and the shape of F."""
    laws = laws_at(model, params).items()
    kinds = [type(process_at(model, params)), *(type(x) for _, law in laws for x in parts(law))]
    label = " ".join([*(kind.__qualname__ for kind in kinds), *(x.field for x, _ in laws)])
    label += " additive" * isinstance(model.functional, Additive)
    frozen, program = freeze(
        "model", model, partial(_trace_model, model, _blank(params)), width, label
    )
    return frozen, program.out_avals[0].shape


def _trace_payoff(payoff: Payoff, params: Any, shape: tuple[int, ...], _: int) -> core.ClosedJaxpr:
    with tracing("payoff", params):
        return trace(lambda *x: as_real_array("payoff", payoff(*x)), params, np.zeros(shape))


def freeze_payoff(
    payoff: Payoff, params: Params, shape: tuple[int, ...]
) -> tuple[Frozen[Payoff], tuple[int, ...]]:
    frozen, program = freeze(
        "payoff", payoff, partial(_trace_payoff, payoff, _blank(params), shape)
    )
    _refuse_slips("payoff", program.jaxpr)
    return frozen, program.out_avals[0].shape


def functional_form(model: Frozen[Model], params: Params) -> Form:
    return _form(model, tuple(_blank(params).items()))


@functools.lru_cache(maxsize=128)
def _form(frozen: Frozen[Model], shapes: tuple) -> Form:
    model, params = frozen.value, dict(shapes)
    assert frozen.width is not None
    width = 4 * frozen.width + 1009
    events = jax.eval_shape(lambda p: realise(model, p, Draw.fixed(5, width))[0], params)

    def value(slots: tuple[Array, ...], params: Params, rest: Events) -> Array:
        times, marks, mask = slots
        return _value(model, params, replace(rest, times=times, marks=marks, mask=mask))

    rest = replace(events, times=None, marks=None, mask=None)
    try:
        jaxpr = trace(value, (events.times, events.marks, events.mask), params, rest).jaxpr
    except (TypeError, ValueError):
        # It works at the real width, so it must have a table with a row for each slot.
        return Form.ORDERED
    _refuse_slips("functional", jaxpr)
    inputs = [Form.LOCAL] * 3 + [Form.CONSTANT] * (len(jaxpr.invars) - 3)
    form = form_of(jaxpr, inputs, width)[0]
    return Form.SUM if isinstance(model.functional, Additive) or form < Form.SUM else form


def _refuse_slips(name: str, jaxpr: core.Jaxpr) -> None:
    if _draws_from_a_fixed_key(jaxpr):
        raise ValueError(OWN_RANDOMNESS.format(name=name))
    callbacks = [x for x in equations(jaxpr) if "callback" in x.primitive.name]
    if any(y.aval.dtype.itemsize == 8 for x in callbacks for y in x.outvars):
        # The setting that a new thread sees is the global one.
        with ThreadPoolExecutor(1) as pool:
            if not pool.submit(lambda: jax.dtypes.canonicalize_dtype(float) == np.float64).result():
                raise TypeError(_CALLBACK.format(name=name))


def _draws_from_a_fixed_key(jaxpr: core.Jaxpr) -> bool:
    """Whether `jax.random` is used with a key that no input reaches."""
    reached = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, core.Literal) and x in reached for x in equation.invars]
        is_key = [
            jax.dtypes.issubdtype(getattr(x.aval, "dtype", int), jax.dtypes.prng_key)
            for x in equation.invars
        ]
        fixed = [key and not flag for key, flag in zip(is_key, flags, strict=True)]
        inner = [body.jaxpr for body in bodies(equation)]
        names = {x.primitive.name for x in (equation, *(y for z in inner for y in equations(z)))}
        if any(fixed) and names & {"random_bits", "random_gamma"}:
            return True
        if any(map(_draws_from_a_fixed_key, inner)):
            return True
        if any(flags):
            reached.update(equation.outvars)
    return False
