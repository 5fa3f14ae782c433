"""Adapts a user's model and payoff to flat parameters.

Inside the library the parameters are a flat dict of arrays. The user's functions are wrapped here,
once a call, so that each rebuilds the user's own form from that dict. The wrappers are partial
applications, which can be pickled for a worker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Params
from malliax.paths.model import Additive, Model
from malliax.paths.parameters import ParameterLayout
from malliax.paths.payoffs import takes_params, with_params
from malliax.paths.processes.base import Process


def _call(function: Callable[..., Any], layout: ParameterLayout, flat: Params, *rest: Any) -> Any:
    """Call a user's function with the parameters in the user's form.

    If the call fails, the error names any setting that may have been meant as a number.
    """
    try:
        return function(layout(flat), *rest)
    except (TypeError, ValueError) as error:
        if not layout.doubts:
            raise
        raise TypeError(f"{layout.doubts} The model failed with: {error}") from error


@dataclass(frozen=True, kw_only=True)
class BoundModel(Model):
    """A model of flat parameters, with the user's `given` model and its parameters' `layout`."""

    given: Model
    layout: ParameterLayout


def _wrapped_laws(model: Model, wrap: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the process and the latent law, each wrapped if it is a function of parameters."""
    process = model.process
    latent = model.latent
    return (
        process if isinstance(process, Process) else wrap(process),
        latent if latent is None or hasattr(latent, "log_prob") else wrap(latent),
    )


def bound_model(model: Model, layout: ParameterLayout) -> Model:
    """Return the model as a function of flat parameters."""
    if layout.is_flat:
        return model
    process, latent = _wrapped_laws(model, lambda function: partial(_call, function, layout))
    functional = model.functional
    if isinstance(functional, Additive):
        functional = Additive(partial(_call, functional.kernel, layout))
    else:
        functional = partial(_call, functional, layout)
    return BoundModel(process, functional, latent=latent, given=model, layout=layout)


def bound_payoff(payoff: Any, layout: ParameterLayout) -> Callable[[Params, Array], Array]:
    """Return a payoff of F or of (params, F) as a function of (flat parameters, F)."""
    if takes_params("payoff", payoff):
        return partial(_call, payoff, layout)
    return with_params("payoff", payoff)


def as_given(model: Model, flat: Params) -> tuple[Model, Any]:
    """Undo `bound_model`: return the model and the parameters in the form that the user gave."""
    return (model.given, model.layout(flat)) if isinstance(model, BoundModel) else (model, flat)


def named_numbers(model: Model, flat: Params) -> dict[str, Any]:
    """Return the parameters, and the settings that are numbers or words, for a result to record."""
    leaves = model.layout.leaves if isinstance(model, BoundModel) else ()
    settings = {k: x.value for k, x in leaves if x and isinstance(x.value, int | float | str)}
    return {k: np.asarray(x) if np.ndim(x) else float(x) for k, x in flat.items()} | settings


#: The name of a parameter that is added to F. A derivative of P(F > u) in it is F's density at u.
SHIFT = "the level of F"


def _unshifted(function: Callable[..., Any], flat: Params, *rest: Any) -> Any:
    return function({name: x for name, x in flat.items() if name != SHIFT}, *rest)


def _shifted(functional: Callable[..., Any], flat: Params, events: Any) -> Array:
    return jnp.asarray(_unshifted(functional, flat, events), float) + flat[SHIFT]


def shifted_model(model: Model) -> Model:
    """Return the model of F + s, where s is one more flat parameter, with the name `SHIFT`."""
    process, latent = _wrapped_laws(model, lambda function: partial(_unshifted, function))
    return Model(process, partial(_shifted, model.functional), latent=latent)
