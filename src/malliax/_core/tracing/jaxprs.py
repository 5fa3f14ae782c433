"""All that the library knows of JAX's traced programs (jaxprs).

The names and parameters of JAX's primitives, and the way in which they hold other programs, change
from release to release. This module reads them into a vocabulary that does not: a `Program` is a
list of `Operation`s on `Value`s, and each operation belongs to a `Family`. The analyses in this
package, the keys of compiled programs and the rewrites for CPUs use only that vocabulary.

An operation that cannot be read, because its name is new or its parameters have changed, belongs to
`Family.UNKNOWN`. It still runs, and an analysis must assume the worst of it.
"""

import enum
import functools
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import xla_metadata
from jax.extend import core

from malliax._core.types import Array, PyTree

Item = TypeVar("Item")


class Family(enum.Enum):
    """Operations that the analyses treat alike. Each value lists the names of JAX's primitives."""

    # The elementwise families, which must all come before REARRANGE.
    ADD = "add add_any sub"
    MULTIPLY = "mul"
    DIVIDE = "div"
    REMAINDER = "rem"
    INTEGER_POWER = "integer_pow square"
    REAL_POWER = "pow rsqrt sqrt"
    LOG = "log"
    LOG1P = "log1p"
    #: Smooth on the real line, with a branch cut in the complex plane.
    MULTIVALUED = "acos acosh acospi asin asinh asinpi atan atanh atanpi log2 log2p1"
    #: Smooth wherever it is finite, but for any `Operation.bends` at the ends of its domain.
    ANALYTIC = """
        complex conj cos cosh cospi digamma erf erf_inv erfc exp exp2 exp2m1 expm1 fma fmuladd
        igamma igammac imag lgamma logistic one_minus_square polygamma real
        regularized_incomplete_beta sin sinh sinpi tanh zeta
    """
    TANGENT = "tan"
    ANGLE = "atan2 atan2pi"
    BENT_AT_ZERO = "abs bessel_i0e bessel_i1e cbrt"
    MAX_OR_MIN = "max min"
    CLAMP = "clamp"
    STAIRCASE = "ceil floor round sign"
    INEQUALITY = "ge gt le le_to lt lt_to"
    EQUALITY = "eq eq_to is_finite ne"
    LOGICAL = "and not or xor"
    SELECT = "select_n"
    CONVERT = "convert_element_type"
    REDUCE_PRECISION = "reduce_precision"
    STOP_GRADIENT = "stop_gradient"

    # Across entries.
    #: Linear, and never reorders an axis that it leaves whole.
    REARRANGE = "copy name neg slice split squeeze stack stage transpose unstack"
    BROADCAST = "broadcast_in_dim"
    CONCATENATE = "concatenate"
    RESHAPE = "reshape"
    GATHER = "gather"
    CONTRACT = "dot_general"
    SUM = "reduce_sum"
    CUMULATIVE_SUM = "cumsum"
    PRODUCT = "reduce_and reduce_or reduce_prod"
    EXTREMUM = "reduce_max reduce_min"
    ARG_EXTREMUM = "argmax argmin"
    SORT = "sort"
    TOP_K = "top_k"
    SMOOTH = """
        conv_general_dilated cumlogsumexp cumprod device_put dynamic_slice dynamic_update_slice fft
        optimization_barrier pad polynomial reduce_window_sum rev scatter scatter-add scatter-mul
        scatter-sub sharding_constraint tile
    """
    #: A Cholesky factor is a root, and so bends where its matrix is singular.
    KINKED = "cholesky cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min"

    # With `Operation.bodies`.
    CALL = "checkpoint closed_call composite core_call eval_jaxpr jit pjit remat2"
    #: The first input says which body runs.
    BRANCH = "cond"
    SCAN = "scan"
    #: The bodies are the step and then the test.
    WHILE = "while"
    #: A call whose derivative or batching is whatever its author wrote.
    CUSTOM_RULE = (
        "call_hi_primitive custom_jvp_call custom_linear_solve custom_vmap_call linear_call"
    )
    #: The same, with a derivative in reverse mode alone.
    REVERSE_RULE = "custom_vjp_call"

    CALLBACK = "debug_callback debug_print io_callback pure_callback"
    RANDOM = "random_bits random_poisson rng_bit_generator"
    RANDOM_GAMMA = "random_gamma"
    UNKNOWN = ""


#: Operations that only move, repeat or negate entries.
MOVES = Family.REARRANGE, Family.BROADCAST, Family.CONCATENATE, Family.RESHAPE
#: Operations whose values are those of their one body.
CALLS = Family.CALL, Family.CUSTOM_RULE, Family.REVERSE_RULE
LOOPS = Family.SCAN, Family.WHILE

_FAMILIES = {name: family for family in Family for name in family.value.split()}
_ELEMENTWISE = list(Family)[: list(Family).index(Family.REARRANGE)]

# JAX's own functions with a custom derivative that are known to be continuous, by file and name.
# Their bodies switch between series, with jumps at the level of their accuracy.
_KNOWN_FUNCTIONS = {
    Family.ANALYTIC: {
        "lax/erf.py": "_log_ndtr _ndtr",
        "lax/other.py": "logaddexp logaddexp2",
        "nn/functions.py": "log1mexp",
        "numpy/lax_numpy.py": "_i0 _i1 i0_impl",
        "numpy/ufuncs.py": "_sinc_maclaurin",
        "scipy/gamma.py": "gamma_real",
        "scipy/special.py": """
            _dawsn _erfcinv _erfcx _hyp1f1 _logit _ndtri _ndtri_exp _owens_t_impl _wofz expi hyp1f1
            log_ndtr logit poch sici zeta
        """,
        "third_party/scipy/special.py": "_fresnel fresnel",
    },
    Family.SMOOTH: {"numpy/linalg.py": "_det", "ops/special.py": "_logsumexp_impl _softmax"},
    Family.KINKED: {
        "lax/lax.py": "hypot",
        "nn/functions.py": "_soft_sign_and_scale relu relu6",
        "scipy/special.py": """
            _expn _gammaincinv _hyp2f1 _rel_entr _xlogx expn hyp2f1 xlog1py xlogy
        """,
    },
}
# JAX's own high-level primitives that are no more than the program which they expand to.
_KNOWN_EXPANSIONS = {"CheckpointName", "Einsum", "Ldexp", "Nonzero", "RematTraced", "SearchSorted"}
_JAX_SOURCE = Path(jax.__file__).parent / "_src"
# Python functions among the parameters, which tell nothing that the bodies do not.
_REDUNDANT = {("reduce", "computation"), ("remat2", "policy"), ("checkpoint", "policy")}
_SIGMOIDS = {
    "atan",
    "erf",
    "erfc",
    "igamma",
    "igammac",
    "logistic",
    "regularized_incomplete_beta",
    "tanh",
}
# The input in which an operation has a kink or an infinite slope, and the values at which it does.
_BENDS = {
    **dict.fromkeys(Family.BENT_AT_ZERO.value.split(), (0, (0.0,))),
    **dict.fromkeys(["pow", "sqrt"], (0, (0.0,))),
    **dict.fromkeys(["acos", "acospi", "asin", "asinpi"], (0, (-1.0, 1.0))),
    **dict.fromkeys(["igamma", "igammac"], (1, (0.0,))),
    "acosh": (0, (1.0,)),
    "regularized_incomplete_beta": (2, (0.0, 1.0)),
}
_ABOVE_ZERO, _BELOW_ONE = sys.float_info.min, math.nextafter(1.0, 0.0)
# Bounds on an operation's results, whatever its inputs.
_LIMITS = {
    **dict.fromkeys(["cos", "cospi", "sin", "sinpi"], (-1.0, 1.0)),
    **dict.fromkeys(["erf", "tanh"], (-_BELOW_ONE, _BELOW_ONE)),
    **dict.fromkeys(["erfc", "exp", "exp2"], (_ABOVE_ZERO, math.inf)),
    "abs": (0.0, math.inf),
    "cosh": (1.0, math.inf),
    "logistic": (_ABOVE_ZERO, _BELOW_ONE),
}
# Operations that a CPU hands to LAPACK, to an FFT library or back to Python.
_BLOCKING = re.compile(
    r"^(lu|qr|eigh?|svd|schur|hessenberg|fft|ffi_call|debug_print)$"
    r"|cholesky|geq|ormqr|householder|solve|tridiagonal|callback"
)
# What XLA's emitter of whole kernels lacks. Vectorised, an update at an index becomes a scatter.
_OUTSIDE_KERNELS = re.compile(rf"{_BLOCKING.pattern}|sort|top_k|scatter|conv_|rng_|dynamic_update")
# Operations of no family that it does have. A `reduce` with many results is faster outside.
_INSIDE_KERNELS = re.compile(r"iota|bitcast_\w+|shift_\w+|random_\w+|nextafter|empty")
#: A contraction with more products than this is much faster in a library's routine.
_MOST_PRODUCTS = 4096
_COMBINERS: dict[str, Callable[[Array, Array], jax.Array]] = {
    "sum": jax.lax.add,
    "prod": jax.lax.mul,
    "max": jax.lax.max,
    "min": jax.lax.min,
    "and": jax.lax.bitwise_and,
    "or": jax.lax.bitwise_or,
}


class Value:
    """One array of a program, without its data. Values are compared by identity.

    Attributes:
        is_weak: Whether its dtype is weak, as that of a Python scalar is.
        literal: The number itself if it is written into the operation that uses it, and else None.
        is_mutable: Whether it is a reference, which the operations that take it may write to.
    """

    def __init__(self, atom: core.Var | core.Literal) -> None:
        self.shape: tuple[int, ...] = getattr(atom.aval, "shape", ())
        self.dtype: np.dtype[Any] = getattr(atom.aval, "dtype", np.dtype(bool))
        self.is_weak: bool = getattr(atom.aval, "weak_type", False)
        self.is_mutable = "Ref" in type(atom.aval).__name__
        self.literal = atom.val if isinstance(atom, core.Literal) else None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_float(self) -> bool:
        """Whether the value is real or complex floating point, and so can have a derivative."""
        return bool(jax.dtypes.issubdtype(self.dtype, np.inexact))

    @property
    def is_key(self) -> bool:
        return bool(jax.dtypes.issubdtype(self.dtype, jax.dtypes.prng_key))

    @property
    def blank(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype, as an example argument for tracing."""
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.is_weak)


class Body(NamedTuple):
    """A program that an operation runs, such as a loop's step or one case of a `cond`.

    `positions` says which of the operation's inputs the program takes.
    """

    program: "Program"
    positions: Sequence[int]

    def arguments(self, inputs: Sequence[Item]) -> list[Item]:
        """Select the body's inputs from a sequence that matches the operation's inputs."""
        return [inputs[k] for k in self.positions]


class Anatomy(NamedTuple):
    """An operation's family, bodies and parameters. Most fields concern only a few families."""

    family: Family
    bodies: tuple[Body, ...] = ()
    #: The inputs of a loop that its first outputs replace. A scan runs over the inputs after them.
    carry: slice = slice(0, 0)
    #: The steps of a scan.
    length: int = 0
    #: Whether a scan or a cumulative sum runs backwards.
    reverse: bool = False
    #: The axis of a sort or of a cumulative sum.
    axis: int = 0
    #: How many leading inputs a sort orders by.
    keys: int = 1
    #: The exponent of a power, unless it is a variable.
    exponent: float | None = None
    #: Whether the two sides of a contraction share a batch axis.
    is_batched: bool = False
    #: Whether Gamma draws are given as their logarithms.
    in_logs: bool = False


class Accumulation(NamedTuple):
    """A reduction by `combine` over some axes, or a cumulative one along a single axis."""

    combine: Callable[[Array, Array], jax.Array]
    axes: tuple[int, ...]
    is_cumulative: bool
    reverse: bool


class Operation:
    """One equation of a program. Calling it with arrays evaluates it.

    Attributes:
        label: The name of JAX's primitive. Analyses should use `family` and the properties.
    """

    def __init__(self, equation: core.JaxprEqn, inputs: list[Value], outputs: list[Value]) -> None:
        self._equation = equation
        self.label = equation.primitive.name
        self.inputs = inputs
        self.outputs = outputs

    @functools.cached_property
    def structure(self) -> Anatomy:
        try:
            found = _read(self.label, self._equation.params, self.inputs)
            return found if self._fits(found) else Anatomy(Family.UNKNOWN)
        except Exception:
            # Another release of JAX may have changed anything here.
            return Anatomy(Family.UNKNOWN)

    @property
    def identity(self) -> int:
        """A number that is the same for each `Operation` which stands for this equation."""
        return id(self._equation)

    def _fits(self, found: Anatomy) -> bool:
        """Return whether the structure that was read agrees with the operation's own dtypes.

        An operation that takes a mutable reference never does, since it may have side effects.
        """
        inner = [(x.arguments(self.inputs), x.program.inputs) for x in found.bodies]
        inner += [(self.outputs, x.program.outputs) for x in found.bodies[:1]]
        inner.append((self.inputs[found.carry], self.outputs[: len(self.inputs[found.carry])]))
        same = all([x.dtype for x in ours] == [x.dtype for x in theirs] for ours, theirs in inner)
        return same and not any(x.is_mutable for x in self.inputs)

    @property
    def family(self) -> Family:
        return self.structure.family

    @property
    def bodies(self) -> tuple[Body, ...]:
        return self.structure.bodies

    @functools.cached_property
    def settings(self) -> dict[str, object]:
        """The primitive's parameters, with a `Program` in place of each jaxpr, for a cache key.

        The Python code of a custom derivative is left out if it is JAX's own, or if `derivative`
        covers it.
        """
        given = {
            k: x for k, x in self._equation.params.items() if (self.label, k) not in _REDUNDANT
        }
        if self.label == "call_hi_primitive" and self.bodies and _is_jaxs(given["_prim"]):
            return {type(given["_prim"]).__name__: self.bodies[0].program}
        # With symbolic zeros a rule may differ for each subset of the inputs that move.
        if self.label == "custom_jvp_call" and self.bodies:
            if self.family != Family.CUSTOM_RULE:
                given["jvp_jaxpr_fun"] = _origin(given["call_jaxpr"].jaxpr)
            elif not given.get("symbolic_zeros"):
                given.pop("jvp_jaxpr_fun", None)
        return {key: _with_jaxprs(value, Program) for key, value in given.items()}

    def derivative(self) -> "Program | None":
        """Return the program of the operation's custom forward derivative, if it has one.

        Tracing runs the user's rule, and so may raise anything.
        """
        if self.family != Family.CUSTOM_RULE or self.label not in _DIFFERENTIATED_BY_CODE:
            return None
        first = self._equation.params.get("num_consts", 0)
        moving = [k for k, x in enumerate(self.inputs) if k >= first and x.is_float]

        def derivative(inputs: list[jax.Array], tangents: list[jax.Array]) -> PyTree:
            def outputs(*moved: jax.Array) -> list[jax.Array]:
                given = dict(zip(moving, moved, strict=True))
                return self(*(given.get(k, x) for k, x in enumerate(inputs)))

            return jax.jvp(outputs, [inputs[k] for k in moving], tangents)

        blanks = [x.blank for x in self.inputs]
        return trace(derivative, blanks, [blanks[k] for k in moving])

    @property
    def is_elementwise(self) -> bool:
        return self.family in _ELEMENTWISE and not self.bodies

    @property
    def ignores_later_axes(self) -> bool:
        """Whether the operation joins or splits arrays, and works as is with a new last axis."""
        # A literal is written into the operation, and cannot be given another axis.
        is_free = all(x.literal is None for x in self.inputs)
        return is_free and self.label in ("concatenate", "split", "squeeze", "stack", "unstack")

    @property
    def combine(self) -> Callable[[Array, Array], jax.Array] | None:
        """The binary function of `jax.lax` that the operation applies or reduces by, if any.

        It is one of `max`, `min`, `bitwise_and` and `bitwise_or`, or `add` or `mul` for a
        reduction.
        """
        return _COMBINERS.get(self.label.removeprefix("reduce_"))

    @property
    def picks_entries(self) -> bool:
        """Whether the output holds entries of the first input, indexed by any other inputs."""
        return self.label in ("dynamic_slice", "gather", "rev")

    @property
    def accumulation(self) -> Accumulation | None:
        """The details of a sum, product, extremum, `any` or `all` over axes, and else None."""
        match (
            re.fullmatch(rf"(?:reduce_|cum)({'|'.join(_COMBINERS)})", self.label),
            self._equation.params,
        ):
            case re.Match() as name, {"axes": axes}:
                return Accumulation(_COMBINERS[name[1]], tuple(axes), False, False)
            case re.Match() as name, {"axis": axis, "reverse": reverse}:
                return Accumulation(_COMBINERS[name[1]], (axis,), True, reverse)
        return None

    @property
    def is_sigmoid(self) -> bool:
        """Whether the operation passes smoothly between two levels, as `tanh` and `erf` do."""
        return self.label in _SIGMOIDS

    @property
    def is_exponential(self) -> bool:
        return self.label in ("exp", "exp2")

    @property
    def is_square(self) -> bool:
        """Whether the operation is an even power, or multiplies a value by itself."""
        if self.family in (Family.MULTIPLY, Family.CONTRACT):
            return self.inputs[0] is self.inputs[1]
        return (self.structure.exponent or 1) % 2 == 0

    @property
    def bends(self) -> tuple[int, tuple[float, ...]] | None:
        """For a root or an absolute value: an input's position, and its non-smooth points."""
        return _BENDS.get(self.label) if self.family != Family.UNKNOWN else None

    @property
    def is_hypot(self) -> bool:
        """Whether this is JAX's √(x² + y²), whose body compares the sides to avoid an overflow."""
        origins = [_origin(body.program._closed.jaxpr) for body in self.bodies]
        return any(name == "hypot" and file for name, file in origins)

    @property
    def limits(self) -> tuple[float, float] | None:
        """Bounds on the real results that hold for all inputs, if any are known."""
        return _LIMITS.get(self.label)

    @property
    def negates(self) -> bool:
        """Whether the operation changes the sign of its last input."""
        return self.label in ("neg", "sub")

    @property
    def quarter_period(self) -> float | None:
        """A quarter of the period of a sine or a cosine, whose extremes lie at multiples of it."""
        return {"sin": math.pi / 2, "cos": math.pi / 2, "sinpi": 0.5, "cospi": 0.5}.get(self.label)

    @property
    def blocks(self) -> bool:
        """Whether the operation waits on XLA's own threads, so concurrent calls can deadlock."""
        return bool(_BLOCKING.search(self.label))

    @property
    def fits_a_kernel(self) -> bool:
        """Whether XLA can emit the operation, vectorised, in a call that is `marked_as_kernel`."""
        if self.label == "dot_general":
            return self._is_small_contraction
        is_known = self.family != Family.UNKNOWN or _INSIDE_KERNELS.fullmatch(self.label)
        return bool(is_known and not _OUTSIDE_KERNELS.search(self.label))

    @property
    def function_name(self) -> str | None:
        """The name of the jitted function that the operation calls, if it is such a call."""
        return self._equation.params.get("name") if self.family == Family.CALL else None

    @property
    def _is_small_contraction(self) -> bool:
        (summed, _), _ = self._equation.params["dimension_numbers"]
        terms = math.prod(self.inputs[0].shape[k] for k in summed)
        return terms * self.outputs[0].size <= _MOST_PRODUCTS

    def as_sum_of_products(self) -> "Program | None":
        """Return a small contraction as elementwise products and a sum, and else None."""
        if self.label != "dot_general" or not self._is_small_contraction:
            return None
        summed, paired = self._equation.params["dimension_numbers"]
        (output,) = self.outputs

        def contract(*operands: jax.Array) -> list[jax.Array]:
            first, second = (
                jnp.moveaxis(x.astype(output.dtype), (*s, *p), range(len(s) + len(p)))
                for x, s, p in zip(operands, summed, paired, strict=True)
            )
            shared = len(summed[0]) + len(paired[0])
            products = jnp.expand_dims(first, range(shared - second.ndim, 0)) * jnp.expand_dims(
                second, range(shared, first.ndim)
            )
            return [products.sum(axis=tuple(range(len(summed[0]))), dtype=output.dtype)]

        return trace(contract, *(x.blank for x in self.inputs))

    def walk(self) -> Iterator["Operation"]:
        """Yield this operation and all those nested in it, even where the structure is unknown."""
        yield self
        for program in self.programs:
            yield from program.walk()

    @property
    def programs(self) -> list["Program"]:
        """Every program among the parameters, including any that `bodies` leaves out."""
        if self.label == "call_hi_primitive":
            return [body.program for body in self.bodies]
        return [Program(x) for x in jax.tree.leaves(self._equation.params) if _is_jaxpr(x)]

    def __call__(self, *inputs: Array) -> list[jax.Array]:
        equation = self._equation
        pairs = zip(equation.invars, inputs, strict=True)
        given = {atom: x for atom, x in pairs if not isinstance(atom, core.Literal)}
        alone = _empty_jaxpr().replace(
            invars=list(given), outvars=equation.outvars, eqns=[equation], effects=equation.effects
        )
        return jax.core.eval_jaxpr(alone, (), *given.values())


_DIFFERENTIATED_BY_CODE = ("custom_jvp_call", "call_hi_primitive")
#: Gives a function to run in place of an operation, or None to keep it.
Substitution: TypeAlias = Callable[[Operation], Callable[..., PyTree] | None]


class Program:
    """A traced function of flat arrays. Calling it evaluates it.

    Attributes:
        constants: The arrays that the function closes over. A scalar may be a literal instead.
        results: The outputs' shapes, nested as the function returned them. It is None for a body.
    """

    def __init__(self, jaxpr: core.ClosedJaxpr | core.Jaxpr, results: PyTree = None) -> None:
        closed = jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())
        self._closed = closed
        self.results = results
        self._values: dict[core.Var, Value] = {}
        self.inputs = self._look_up(closed.jaxpr.invars)
        self.outputs = self._look_up(closed.jaxpr.outvars)
        self.constants: dict[Value, Array] = dict(
            zip(self._look_up(closed.jaxpr.constvars), closed.consts, strict=False)
        )

    def _look_up(self, atoms: Sequence[core.Var | core.Literal]) -> list[Value]:
        def value(atom: core.Var | core.Literal) -> Value:
            if isinstance(atom, core.Literal):
                return Value(atom)
            return self._values.get(atom) or self._values.setdefault(atom, Value(atom))

        return [value(atom) for atom in atoms]

    @functools.cached_property
    def operations(self) -> list[Operation]:
        equations = self._closed.jaxpr.eqns
        return [Operation(x, self._look_up(x.invars), self._look_up(x.outvars)) for x in equations]

    def walk(self) -> Iterator[Operation]:
        """Every operation, however deeply nested."""
        for operation in self.operations:
            yield from operation.walk()

    def has(self, *families: Family) -> bool:
        """Return whether an operation at any depth belongs to one of the families."""
        return any(operation.family in families for operation in self.walk())

    def numbers(self) -> list[Array]:
        """Return the program's constants, and the literals of its operations at every depth."""
        literals = [x.literal for y in self.walk() for x in y.inputs if x.literal is not None]
        return [*literals, *self.constants.values()]

    def __call__(self, *inputs: Array, constants: Sequence[Array] | None = None) -> PyTree:
        """Return the outputs, nested as `results` is. Any `constants` replace the program's own."""
        closed = self._closed
        outputs = jax.core.eval_jaxpr(closed.jaxpr, constants or closed.consts, *inputs)
        if self.results is None:
            return outputs
        return jax.tree.unflatten(jax.tree.structure(self.results), outputs)

    def substituted(self, substitution: Substitution, repeat: bool = True) -> "Program":
        """Return the program with operations replaced at every depth.

        With `repeat`, the substitution also applies inside the replacements.
        """
        # A jitted function is traced once and then shared. It must stay so, to be lowered once.
        done: dict[int, tuple[object, object]] = {}

        def rewritten(jaxpr: Any) -> Any:
            if id(jaxpr) not in done:
                program = Program(jaxpr)
                closed = program._closed
                equations = list(map(replaced, program.operations))
                result = jaxpr
                if any(a is not b for a, b in zip(equations, closed.jaxpr.eqns, strict=True)):
                    result = closed.jaxpr.replace(eqns=equations)
                    if isinstance(jaxpr, core.ClosedJaxpr):
                        result = core.ClosedJaxpr(result, closed.consts)
                done[id(jaxpr)] = jaxpr, result
            return done[id(jaxpr)][1]

        def replaced(operation: Operation) -> core.JaxprEqn:
            equation = operation._equation
            if (function := substitution(operation)) is not None:
                equation = _call_in_place_of(operation, function)
                if not repeat:
                    return equation
            params = {key: _with_jaxprs(x, rewritten) for key, x in equation.params.items()}
            same = all(params[key] is x for key, x in equation.params.items())
            return equation if same else equation.replace(params=params)

        return Program(rewritten(self._closed), self.results)


def trace(function: Callable[..., PyTree], *example: PyTree) -> Program:
    """Return the program of `function` for arguments like these. Its inputs are their leaves."""
    # The fresh lambda defeats JAX's own cache of traces, which goes by identity.
    closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    # JAX reuses its conversion of a NumPy array, whatever the precision, while a program holds it.
    # With copies here, the caller can go on using the same array in float32.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
    return Program(core.ClosedJaxpr(closed.jaxpr, constants), results)


def _read(name: str, params: Mapping[str, Any], inputs: Sequence[Value]) -> Anatomy:
    """Return the structure of one primitive. This may raise if JAX has changed its parameters."""
    family = _FAMILIES.get(name, Family.UNKNOWN)
    every = range(len(inputs))

    def body(jaxpr: Any, positions: Sequence[int] = every) -> Body:
        return Body(Program(jaxpr), positions)

    match name:
        case "cond":
            return Anatomy(family, tuple(body(x, every[1:]) for x in params["branches"]))
        case "scan":
            if "ft_in" in params:
                fixed, carried, _ = map(len, params["ft_in"].unpack())
            else:
                fixed, carried = params["num_consts"], params["num_carry"]
            loop = (body(params["jaxpr"]),), slice(fixed, fixed + carried)
            return Anatomy(family, *loop, params["length"], params["reverse"])
        case "while":
            tested = params["cond_nconsts"]
            carry = slice(tested + params["body_nconsts"], len(inputs))
            test = body(params["cond_jaxpr"], [*every[:tested], *every[carry]])
            return Anatomy(family, (body(params["body_jaxpr"], every[tested:]), test), carry)
        case "custom_jvp_call":
            call = body(params["call_jaxpr"])
            return Anatomy(_known_function(params, call.program) or family, (call,))
        case "custom_linear_solve":
            sizes = params["const_lengths"]
            own = every[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return Anatomy(family, (body(params["jaxprs"].solve, [*own, *every[sum(sizes) :]]),))
        case "call_hi_primitive":
            high = params["_prim"]
            arguments = high.in_tree.unflatten([x.blank for x in inputs])
            known = _is_jaxs(high) and type(high).__name__ in _KNOWN_EXPANSIONS
            expansion = Body(Program(trace(high.expand, *arguments)._closed), every)
            return Anatomy(Family.CALL if known else family, (expansion,))
        case _ if family in CALLS:
            (only,) = filter(_is_jaxpr, params.values())
            return Anatomy(family, (body(only),))
        case "scatter" if params["update_jaxpr"] and params["update_jaxpr"].eqns:
            # `x.at[i].apply(f)` runs any function at all.
            return Anatomy(Family.UNKNOWN)
        case "sort":
            return Anatomy(family, axis=params["dimension"], keys=params["num_keys"])
        case "cumsum":
            return Anatomy(family, axis=params["axis"], reverse=params["reverse"])
        case "dot_general":
            return Anatomy(family, is_batched=bool(params["dimension_numbers"][1][0]))
        case "random_gamma":
            return Anatomy(family, in_logs=params["log_space"])
        case "integer_pow":
            return Anatomy(family, exponent=params["y"])
        case "pow" if inputs[1].literal is not None and not np.iscomplexobj(inputs[1].literal):
            return Anatomy(family, exponent=float(inputs[1].literal))
    return Anatomy(family, exponent={"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}.get(name))


def _known_function(params: Mapping[str, Any], body: Program) -> Family | None:
    """Return the family of a `custom_jvp` function that is listed and has JAX's own rule.

    A user's `custom_jvp(jax.nn.relu)` has the name and the file of the function that it wraps. The
    file of its rule gives it away. Where `defjvps` hides that file, the call of the real function
    in its body does.
    """
    name, file = _origin(params["call_jaxpr"].jaxpr)
    for family, files in _KNOWN_FUNCTIONS.items():
        if name in files.get(file, "").split() and _origin(params["jvp_jaxpr_fun"])[1]:
            inner = [x._equation.params for x in body.walk() if x.label == "custom_jvp_call"]
            wrapped = {_origin(x["call_jaxpr"].jaxpr)[0].strip("_") for x in inner}
            return None if name.strip("_") in wrapped else family
    return None


def _origin(traced: Any) -> tuple[str, str]:
    """The name of a traced function, and its file within JAX, or "" if it is not JAX's."""
    name, _, place = (traced.debug_info.func_src_info or "").partition(" at ")
    file = Path(place.rpartition(":")[0])
    return name, file.relative_to(_JAX_SOURCE).as_posix() if _JAX_SOURCE in file.parents else ""


def _is_jaxs(thing: object) -> bool:
    return type(thing).__module__.startswith("jax.")


def _is_jaxpr(thing: object) -> bool:
    return isinstance(thing, core.ClosedJaxpr | core.Jaxpr)


def _with_jaxprs(setting: Any, change: Callable[[Any], object]) -> object:
    """A parameter with `change` applied to the jaxprs in it, or itself if that changes none."""
    if _is_jaxpr(setting):
        return change(setting)
    if not isinstance(setting, tuple) or not any(map(_is_jaxpr, setting)):
        return setting
    items = [change(x) if _is_jaxpr(x) else x for x in setting]
    if all(a is b for a, b in zip(items, setting, strict=True)):
        return setting
    return getattr(setting, "_make", tuple)(items)


def _call_in_place_of(operation: Operation, function: Callable[..., PyTree]) -> core.JaxprEqn:
    """Return one equation that calls `function`, or the operation's own if the arities differ."""
    equation = operation._equation
    match jax.make_jaxpr(jax.jit(function))(*(x.blank for x in operation.inputs)).eqns:
        case [call] if (len(call.invars), len(call.outvars)) == (
            len(equation.invars),
            len(equation.outvars),
        ):
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation


@functools.cache
def _empty_jaxpr() -> core.Jaxpr:
    jaxpr = jax.make_jaxpr(lambda: None)().jaxpr
    return jaxpr.replace(debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None))


def tracing_state() -> tuple[object, ...]:
    """The calling thread's settings of JAX that change what a function is traced or lowered to."""
    names = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in (*names, "default_device"))


def marked_as_kernel(call_results: PyTree) -> PyTree:
    """Tell XLA to compile the jitted call that gave these results into one native function."""
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return xla_metadata.set_xla_metadata(call_results, **marks)
