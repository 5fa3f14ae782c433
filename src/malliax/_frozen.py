"""Users' functions as compile-time constants, compared by what they compute."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend import core

from malliax._jaxprs import bodies

Wrapped = TypeVar("Wrapped")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frozen(Generic[Wrapped]):
    """An object that is equal to any other with the same fingerprint.

    Identity would not do. A function whose global variable has changed must compile again, and
    a fresh copy of a lambda, or one unpickled on a worker, must not.
    """

    value: Wrapped = field(compare=False)
    fingerprint: str

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)  # type: ignore[operator]


def freeze(value: Wrapped, use: Callable[..., Any], *example: Any) -> Frozen[Wrapped]:
    """Fingerprint `value` by tracing `use(*example)`, which exercises all that it computes."""
    # The fresh lambda defeats JAX's own cache of traces, which goes by identity.
    closed, shapes = jax.make_jaxpr(lambda *args: use(*args), return_shape=True)(*example)
    digest = hashlib.sha256(f"{type(value)}{jax.tree.structure(shapes)}{closed}".encode())
    if _digest_constants(closed.jaxpr, closed.consts, digest):
        digest.update(str(id(value)).encode())
    return Frozen(value, digest.hexdigest())


def _digest_constants(jaxpr: core.Jaxpr, constants: Any, digest: Any) -> bool:
    """Add the arrays that the printed program leaves out. True if it also hides Python code."""
    opaque = False
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    for constant in (*constants, *(atom.val for atom in atoms if isinstance(atom, core.Literal))):
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    for equation in jaxpr.eqns:
        opaque |= any(word in equation.primitive.name for word in ("custom", "callback"))
        for body in bodies(equation):
            opaque |= _digest_constants(body.jaxpr, body.consts, digest)
    return opaque
