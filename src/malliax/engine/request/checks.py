"""Trying the user's functions and parameters before the run, to raise clear errors for any fault.

`tracing` explains JAX's errors in terms of the user's function. `check_range` refuses parameters at
which the process or a law is not valid. `refuse_whole_numbers` refuses a derivative in a parameter
that has meaning only as an integer.
"""

import contextlib
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.frozen import Frozen
from malliax._core.fields import Shapes, shapes_of
from malliax._core.types import Array, Floats, Params
from malliax.laws.composition import requirements
from malliax.paths.model import Model, laws_at
from malliax.paths.processes.base import Process
from malliax.paths.processes.draw import MOST_SLOTS
from malliax.paths.realise import sizer

_HOLD = "To hold a setting in params still, such as an integer, wrap it as Fixed(value)."
_SCIPY = (
    "{name} gives scipy.stats a value from params, which SciPy itself hands to NumPy. For a law, "
    "leave the call to the library, as in functools.partial(stats.genpareto, params['c'], "
    "scale=params['s']), or use a NumPyro distribution. For a function, use jax.scipy.stats."
)
_NEEDS_INTEGER = re.compile(
    r"(?is)(ind(ex|ices)|slice|shapes? must).*(integer|static)|as an integer"
)


@contextlib.contextmanager
def tracing(name: str, params: Params) -> Iterator[None]:
    """Re-raise the common errors of tracing the user's function `name`, with cause and remedy."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if any(x.f_globals.get("__name__", "").startswith("scipy.stats") for x in frames):
            raise TypeError(_SCIPY.format(name=name)) from error
        raise TypeError(
            f"{name} passes a JAX value to NumPy, which autodiff cannot follow. Write it with "
            "jax.numpy instead of numpy, and wrap lookup tables in jnp.asarray."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python if, while, and, or, min or max on a traced value. Use "
            f"jnp.where, jnp.minimum or jax.lax.cond instead. {_HOLD}"
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(
            f"{name} indexes with a boolean mask, so its shapes depend on the path. Use "
            "events.sum(x) or jnp.where(events.mask, x, ...) instead."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as float(), math.exp() or range() "
            f"do. Use jax.numpy functions and jax.lax.scan instead. {_HOLD}"
        ) from error
    except (TypeError, IndexError) as error:
        if _HOLD in str(error) or not _NEEDS_INTEGER.search(str(error)):
            raise
        raise TypeError(
            f"{name} uses a float as an index or a size. Every number in params reaches it as a "
            f"traced float. {_HOLD}"
        ) from error
    except KeyError as error:
        if not isinstance(error.args[0], str) or error.args[0] in params:
            raise
        raise ValueError(
            f"{name} looks up {error.args[0]!r}, which is not in params: add it to {list(params)}."
        ) from error


class ReturnsDict(TypeError):
    """A user's function has returned a dict, with these `shapes`, where an array was expected."""

    def __init__(self, name: str, shapes: Shapes) -> None:
        super().__init__(f"{name} must return a number or one array here; got a dict.")
        self.shapes = shapes


def as_real_fields(name: str, value: object, dtype: type | None = None) -> Any:
    """Apply `as_real_array` to what a user's function returned, or to each entry of its dict."""
    if not isinstance(value, Mapping):
        return jnp.asarray(as_real_array(name, value), dtype)
    if not value:
        raise TypeError(f"{name} returns an empty dict: put at least one number in it.")
    return {key: as_real_fields(f"{name}'s entry {key!r}", x, dtype) for key, x in value.items()}


def as_real_array(name: str, value: object) -> Array:
    """Convert what the user's function `name` returned to a real array, or raise a `TypeError`."""
    if isinstance(value, Mapping):
        raise ReturnsDict(name, shapes_of(as_real_fields(name, value)))
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must return a number or one array; got {value!r}. Join several values with "
            "jnp.stack, or name them in a dict."
        ) from error
    if jnp.iscomplexobj(array) or array.size == 0:
        raise TypeError(
            f"{name} must return one or more real numbers; got {array.dtype} of shape "
            f"{array.shape}. Stack the real and imaginary parts of a complex value."
        )
    return array


def check_range(
    model: Model | Frozen[Model],
    params: Params,
    process: Process | None = None,
    most_steps: float = MOST_SLOTS,
) -> tuple[Process, float]:
    """Raise a `ValueError` for parameters outside the range of the process or of a law.

    Args:
        process: The process with its trial at `params`, if the caller has it already.
        most_steps: The trial gives up on paths with more steps than this.

    Returns:
        That process, and its expected number of events.
    """
    laws = laws_at(model.value if isinstance(model, Frozen) else model, params)
    checks = [(group.label, requirements(law)) for group, law in laws.items()]
    process = process or sizer(model, min(most_steps, MOST_SLOTS))(params)
    for label, found in (*checks, ("marks at some times", process.mark_requirements())):
        for requirement, met in found.items():
            if not np.all(met):
                raise ValueError(
                    f"The law of the {label} is not valid at these params: {requirement}."
                )
    return process, process.expected_events()


#: A relative change so slight that it alters only one in a million of the longest trials by chance.
_SLIGHT = 1e-14

_WHOLE = (
    "params[{name!r}] acts as a whole number, as a capacity or an initial count does: {effect}, so "
    "there is no derivative in it. Wrap it as Fixed(value), or leave it out of wrt."
)


def refuse_whole_numbers(
    sized: Callable[[Params], Process], process: Process, params: Params, names: Iterable[str]
) -> None:
    """Raise a `ValueError` if a parameter among `names` has meaning only as a whole number.

    A capacity or an initial count of a jump process is such a parameter. The trial of the process
    has fixed random numbers, so a change far below any chance of mattering leaves the trial's paths
    as they are, unless a rate jumps.

    `sized` gives the process with its trial at any parameters, and `process` is that at `params`.
    """
    if not (counts := process.trial_counts()):
        return
    for name in names:
        value = np.asarray(params[name])
        is_whole = (value % 1 == 0) & (value != 0)
        if not is_whole.any():
            continue

        def moved(change: Floats, name: str = name) -> Floats:
            try:
                return np.array(sized({**params, name: params[name] + change}).trial_counts())
            except ValueError:
                # A law or the horizon is at the edge of its range, which is no matter here.
                return np.array(counts)

        for side in (-1, 1):
            found = moved(side * _SLIGHT * is_whole * np.abs(value))
            if not np.isnan(found).any() and np.any(found != counts):
                effect = "a rate jumps as soon as it moves"
                raise ValueError(_WHOLE.format(name=name, effect=effect))
            # A probability of 1 can still move to one side.
            if np.isnan(found).any() and np.isnan(moved(-side * 0.5 * is_whole)).any():
                effect = "a rate turns negative whichever way it moves"
                raise ValueError(_WHOLE.format(name=name, effect=effect))
