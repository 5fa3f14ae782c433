"""Running a batch of paths as small tiles, all in one native loop: loop tiling for `vmap`.

Under `vmap`, XLA runs each operation on the whole batch before it starts the next. A root search or
a recursion over the events then spends its time on memory traffic, on transposes and on dispatch.
Here all the work is done for one tile before the next is read. A tile's arrays stay in the
processor's cache, and they keep the paths on their last axis, so that each step of a recursion or
of a sum runs as vector instructions. The results are those of `vmap`, up to rounding.

The loop over the tiles is compiled, with all its inner loops, into one native *kernel*. On a CPU,
XLA does that by itself only for a loop with a very small body. It runs any other loop through an
interpreter, which costs more for each operation than a tile's arithmetic does.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version

from malliax._core.cpu.operations import faster
from malliax._core.tracing.flow import Environment, Place, forward, run_bodies
from malliax._core.tracing.hoisting import split
from malliax._core.tracing.jaxprs import (
    LOOPS,
    Family,
    Operation,
    Program,
    Value,
    marked_as_kernel,
    trace,
)
from malliax._core.types import Array, PyTree

# The mark is an undocumented attribute of XLA, which aborts the process on a kernel that it cannot
# emit. These are the first and the last release of jaxlib on which tests/test_tiles.py has passed.
_TESTED_RELEASES = (0, 8, 0), (0, 12, 1)


def has_kernels() -> bool:
    """Return whether this backend, in this release of jaxlib, is known to compile kernels."""
    first, last = _TESTED_RELEASES
    return jax.default_backend() == "cpu" and first <= jaxlib.version.__version_info__ <= last


def in_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, from a call that `with_kernels` will make into one kernel.

    The call is only named here, since the mark must wait until all derivatives have been taken.
    `has_kernels` must hold, each operation must fit a kernel, and the function must return no
    random key.
    """

    def one_kernel(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    return jax.jit(one_kernel)(*arguments)


def with_kernels(program: Program, elementwise: bool) -> Program:
    """Return the program with each call from `in_one_kernel` made `faster` and marked for XLA."""

    def replacement(operation: Operation) -> Callable[..., PyTree] | None:
        if operation.function_name != "one_kernel":
            return None
        # A tile's arrays are small, but there are many tiles.
        body = faster(operation.bodies[0].program, elementwise, fewest_entries=0)
        return partial(_as_kernel, body)

    return program.substituted(replacement)


def _as_kernel(body: Program, *inputs: Array) -> list[jax.Array]:
    """Run `body` as one kernel that reads all its inputs.

    XLA aborts the process if a kernel has an input that it does not read, and its own
    simplifications can leave an input unread. Therefore the kernel also counts the inputs whose
    first entry is 0, and the results depend on a test of that count which never holds. A barrier
    keeps XLA from copying an input that is a constant into the kernel.
    """
    program = trace(lambda: body(*inputs))
    given = [jnp.asarray(x) for x in program.constants.values()]

    def kernel(arrays: dict[int, jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        every = [arrays[k] if x.size else jnp.zeros_like(x) for k, x in enumerate(given)]
        zeros = sum((_numbers(x).ravel()[0] == 0 for x in arrays.values()), jnp.int32(0))
        return program(constants=every), zeros

    arrays = jax.lax.optimization_barrier({k: x for k, x in enumerate(given) if x.size})
    outputs, zeros = marked_as_kernel(jax.jit(kernel)(arrays))
    return [jnp.where(zeros < 0, jnp.zeros_like(x), x) for x in outputs]


def _numbers(x: jax.Array) -> jax.Array:
    return jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


class TileTuning(NamedTuple):
    #: Paths in a tile. LLVM unrolls a loop over fewer and then fails to vectorise it, and with more
    #: a search waits longer for its slowest path.
    paths: int = 64
    #: Outside a kernel, a tile needs more paths to repay the dispatch of each operation.
    interpreted_paths: int = 256
    #: A shorter axis is reduced by straight code, which is quicker to compile than a loop.
    shortest_loop: int = 5
    #: An array this many times as large as a path's own does not fit in the cache. It may also
    #: be a table, which each tile would compute again.
    most_growth: int = 64


TUNING = TileTuning()


class _Array(NamedTuple):
    """One of a program's arrays, with a last axis for the paths unless it is the same on all."""

    data: Array
    has_paths: bool


def tiled_vmap(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    size: int = 0,
    always: bool = False,
    alone: bool = False,
) -> PyTree:
    """Return `jax.vmap(function)(*arguments)`, by tiles where that is possible and likely to pay.

    Only a function with a loop goes by tiles.

    Args:
        size: The entries of a path's own arrays, if the function makes them from smaller arguments.
        always: Use tiles on a CPU even if they are large, or cannot be compiled as one kernel.
        alone: Give a kernel one path at a time, so that no path waits for a longer one.
    """
    leaves, tree = jax.tree.flatten(arguments)
    blanks = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
    program = trace(lambda *x: function(*jax.tree.unflatten(tree, x)), *blanks)
    shared, own = split(program)
    every = [inner for operation in own for inner in operation.walk()]
    largest = TUNING.most_growth * max(size, TUNING.most_growth, *(x.size for x in program.inputs))
    is_native = has_kernels() and all(x.fits_a_kernel for x in every)
    is_small = all(y.size <= largest for x in every for y in x.outputs)
    suits = jax.default_backend() == "cpu" if always else is_native and is_small
    if not (suits and any(x.family in LOOPS for x in every)):
        return jax.vmap(program)(*leaves)
    paths = len(leaves[0])
    tile = _Tile(
        math.gcd(paths, (1 if alone else TUNING.paths) if is_native else TUNING.interpreted_paths)
    )
    count = paths // tile.paths
    known = Environment(program, tile.apply, _shared).after(shared)

    def on_tile(inputs: list[Array]) -> list[jax.Array]:
        found = known.after(own, program.inputs, _own(inputs))
        return tile.spread(found.read(program.outputs), program.outputs)

    # Inside the loop XLA would put off this transpose, and do it again for each derived array.
    tiles = [jnp.moveaxis(x.reshape(count, tile.paths, *x.shape[1:]), 1, -1) for x in leaves]
    on_tiles = functools.partial(jax.lax.map, on_tile)
    outputs = in_one_kernel(on_tiles, tiles) if is_native else on_tiles(tiles)
    outputs = [jnp.moveaxis(x, -1, 1).reshape(paths, *x.shape[1:-1]) for x in outputs]
    return jax.tree.unflatten(jax.tree.structure(program.results), outputs)


@dataclass(frozen=True)
class _Tile:
    """An evaluator for this many paths at once. Unlike `vmap`, it keeps their axis last."""

    paths: int

    def spread(self, arrays: Sequence[_Array], like: Sequence[Value]) -> list[jax.Array]:
        """Give each array the shape and dtype of its value in `like`, and a last axis of paths."""

        def one(array: _Array, value: Value) -> jax.Array:
            data = array.data if value.is_key else jnp.asarray(array.data, value.dtype)
            data = data if array.has_paths else data[..., None]
            return jnp.broadcast_to(data, (*value.shape, self.paths))

        return list(map(one, arrays, like))

    def apply(self, operation: Operation, inputs: list[_Array], _: Place) -> list[_Array]:
        """The rule of the forward pass: run one operation for all the tile's paths."""
        if not any(x.has_paths for x in inputs):
            return [_Array(x, False) for x in operation(*(x.data for x in inputs))]
        if operation.family == Family.CALL:
            return self._run(operation.bodies[0].program, inputs)
        if (expansion := operation.as_sum_of_products()) is not None:
            return self._run(expansion, inputs)
        if operation.family in LOOPS:
            return _own(self._loop(operation, inputs))
        rule = self._accumulate if operation.accumulation else self._vectorise
        return _own(rule(operation, inputs))

    def _run(self, program: Program, inputs: Sequence[_Array]) -> list[_Array]:
        return forward(program, inputs, self.apply, _shared)

    def _vectorise(self, operation: Operation, inputs: list[_Array]) -> list[jax.Array]:
        if operation.ignores_later_axes:
            # `vmap` would move the paths to the front.
            return operation(*self.spread(inputs, operation.inputs))
        if operation.is_elementwise and (shape := operation.outputs[0].shape):
            # Given operands of unequal shapes, `vmap` would move the paths to the front.
            inputs = [
                _Array(jnp.broadcast_to(self.spread([x], [y])[0], (*shape, self.paths)), True)
                if y.literal is None
                else x
                for x, y in zip(inputs, operation.inputs, strict=True)
            ]
        axes = tuple(-1 if x.has_paths else None for x in inputs)
        return jax.vmap(operation, axes, -1)(*(x.data for x in inputs))

    def _accumulate(self, operation: Operation, inputs: list[_Array]) -> list[jax.Array]:
        """Reduce by a loop over the rows, since XLA would reduce one path after the other."""
        assert operation.accumulation
        combine, axes, is_cumulative, reverse = operation.accumulation
        found = jnp.asarray(inputs[0].data)
        if min((found.shape[axis] for axis in axes), default=0) < TUNING.shortest_loop:
            return self._vectorise(operation, inputs)

        def over(rows: jax.Array, axis: int) -> jax.Array:
            first = reverse * (rows.shape[axis] - 1)

            def step(total: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array | None]:
                row = jax.lax.dynamic_index_in_dim(rows, number, axis, keepdims=False)
                total = jnp.where(number == first, row, combine(total, row))
                return total, total if is_cumulative else None

            start = jax.lax.index_in_dim(rows, first, axis, keepdims=False)
            numbers = jnp.arange(rows.shape[axis], dtype="uint32")
            total, partials = jax.lax.scan(step, start, numbers, reverse=reverse)
            return total if partials is None else jnp.moveaxis(partials, 0, axis)

        return [functools.reduce(over, sorted(axes, reverse=True), found)]

    def _loop(self, operation: Operation, inputs: list[_Array]) -> list[jax.Array]:
        """Run a scan, or a `while_loop` until every path of the tile is done."""
        carry = operation.structure.carry
        inputs[carry] = _own(self.spread(inputs[carry], operation.inputs[carry]))

        def inside(number: int, data: list[Array], _: None) -> tuple[list[jax.Array], None]:
            body = operation.bodies[number]
            arrays = [x._replace(data=y) for x, y in zip(inputs, data, strict=True)]
            outputs = self._run(body.program, body.arguments(arrays))
            return self.spread(outputs, body.program.outputs), None

        return run_bodies(operation, [x.data for x in inputs], inside, None, _where)[0]


def _shared(_: Value, array: Array) -> _Array:
    return _Array(array, False)


def _own(arrays: Iterable[Array]) -> list[_Array]:
    return [_Array(x, True) for x in arrays]


def _where(going: Array, after: Array, before: Array) -> jax.Array:
    """Select each path's next state in a `while_loop`.

    A loop that the program itself vectorises also has a test for each leading entry of its state.
    """
    return jnp.where(jnp.expand_dims(going, range(going.ndim - 1, after.ndim - 1)), after, before)
