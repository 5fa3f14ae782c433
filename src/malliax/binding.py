"""A model and a payoff that take flat parameters, from those that take the user's own form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from malliax._types import Array, Params
from malliax.model import Additive, Model
from malliax.parameters import Layout
from malliax.payoffs import takes_params, with_params
from malliax.processes.base import Process


def _call(function: Callable[..., Any], layout: Layout, flat: Params, *rest: Any) -> Any:
    return function(layout(flat), *rest)


@dataclass(frozen=True, kw_only=True)
class BoundModel(Model):
    given: Model
    layout: Layout


def bound_model(model: Model, layout: Layout) -> Model:
    if layout.is_flat:
        return model
    process, functional, latent = model.process, model.functional, model.latent
    if not isinstance(process, Process):
        process = partial(_call, process, layout)
    if latent is not None and not hasattr(latent, "log_prob"):
        latent = partial(_call, latent, layout)
    if isinstance(functional, Additive):
        functional = Additive(partial(_call, functional.kernel, layout))
    else:
        functional = partial(_call, functional, layout)
    return BoundModel(process, functional, latent=latent, given=model, layout=layout)


def bound_payoff(payoff: Any, layout: Layout) -> Callable[[Params, Array], Array]:
    if takes_params("payoff", payoff):
        return partial(_call, payoff, layout)
    return with_params("payoff", payoff)


def as_given(model: Model, flat: Params) -> tuple[Model, Any]:
    """The model and the parameters in the user's own form."""
    return (model.given, model.layout(flat)) if isinstance(model, BoundModel) else (model, flat)
