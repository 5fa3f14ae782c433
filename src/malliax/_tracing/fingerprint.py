"""A digest of what a traced program computes, which is the same in every process."""

import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax.extend import core

from malliax._tracing.jaxprs import bodies, evaluate, is_float, is_jaxs_own, shapes_of

_ADDRESS = re.compile(r"0x[0-9a-f]+")
# Weights take second derivatives, so a custom rule is followed that far.
_DERIVATIVES = 2


class Fingerprint:
    """`opaque` says whether the program also calls Python code, which no digest can cover."""

    def __init__(self, program: core.ClosedJaxpr, label: str) -> None:
        self.opaque, self._hash = False, hashlib.sha256(label.encode())
        self._add(program, _DERIVATIVES)
        self.digest = self._hash.hexdigest()

    def _add(self, program: core.ClosedJaxpr, derivatives: int) -> None:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return self._add_constant(atom.val)
            return numbers.setdefault(atom, len(numbers))

        jaxpr = program.jaxpr
        text: list[Any] = [[(name(x), x.aval.shape) for x in (*jaxpr.constvars, *jaxpr.invars)]]
        text += map(self._add_constant, program.consts)
        for equation in jaxpr.eqns:
            kind, inner = equation.primitive.name, bodies(equation)
            settings = [
                (key, _ADDRESS.sub("", repr(value)))
                for key, value in sorted(equation.params.items())
                if not inner or isinstance(value, int)
            ]
            text.append((kind, settings, [name(x) for x in (*equation.invars, *equation.outvars)]))
            for body in inner:
                self._add(body, derivatives)
            if kind != "custom_jvp_call":
                self.opaque |= "callback" in kind or "custom_vjp" in kind
            elif derivatives and not is_jaxs_own(equation):
                self._add(_derivative(equation), derivatives - 1)
            else:
                text.append(equation.params["call_jaxpr"].jaxpr.debug_info.func_name)
        self._hash.update(repr([*text, *map(name, jaxpr.outvars)]).encode())

    def _add_constant(self, value: Any) -> tuple[Any, ...]:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return array.shape, array.dtype.str


def _derivative(equation: Any) -> core.ClosedJaxpr:
    constants = equation.params["num_consts"]
    moving = [k for k, x in enumerate(equation.invars) if k >= constants and is_float(x)]

    def derivative(*inputs: Any) -> Any:
        def outputs(*moved: Any) -> Any:
            given = dict(zip(moving, moved, strict=True))
            return evaluate(equation, *(given.get(k, x) for k, x in enumerate(inputs)))

        point = [inputs[k] for k in moving]
        return jax.jvp(outputs, point, point)

    return jax.make_jaxpr(derivative)(*shapes_of(equation.invars))
