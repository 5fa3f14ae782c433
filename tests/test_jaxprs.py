"""JAX's programs are read alike on every release, and what cannot be read is suspect."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.scipy import special
from support import ROOT

from malliax._core.cpu import options
from malliax._core.tracing import jaxprs
from malliax._core.tracing.dependence import read
from malliax._core.tracing.jaxprs import Family, Program, trace
from malliax._core.tracing.smoothness import Kind
from malliax._core.tracing.watching import Watched


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def reach(function, example=0.3):
    return read(lambda _, x: [function(x["x"])], {}, {"x": example})["x"][0]


def kinds(function, example=0.3):
    return {site.kind for site in reach(function, example).sites}


def with_rule(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: (function(*x), dx[0]))
    return wrapped


def with_rules(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda dx, *_: dx)
    return wrapped


def with_reverse_rule(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, g: (g,))
    return wrapped


def scanned(f, x, reverse=False):
    def step(state, row):
        return (state[1] * row, f(x) + state[0]), state[0]

    return lax.scan(step, (0.0, 0.0), jnp.arange(1.0, 5.0), reverse=reverse)[1].sum()


# Each applies f to x somewhere inside.
CONTAINERS = {
    "jit": lambda f, x: jax.jit(f)(x),
    "checkpoint": lambda f, x: jax.checkpoint(f)(x),
    "scan": scanned,
    "scan backwards": lambda f, x: scanned(f, x, reverse=True),
    "scan over rows": lambda f, x: lax.map(f, x * jnp.ones(2)).sum(),
    "fori_loop": lambda f, x: lax.fori_loop(0, 3, lambda _, y: y + f(x), 0.0),
    "while_loop": lambda f, x: lax.while_loop(
        lambda y: y[0] < jnp.arange(4).sum(), lambda y: (y[0] + 2, y[1] + f(x)), (0, 0.0)
    )[1],
    "cond": lambda f, x: lax.cond(jnp.ones(()) > 0, f, jnp.sin, x),
    "switch": lambda f, x: lax.switch(jnp.array(2), [jnp.sin, jnp.cos, f], x),
}
CUSTOM = {
    "custom_jvp": lambda f, x: with_rule(f)(x),
    "custom_vjp": lambda f, x: with_reverse_rule(f)(x),
    "custom_vmap": lambda f, x: jax.custom_batching.sequential_vmap(f)(x),
    "custom_root": lambda f, x: lax.custom_root(
        lambda y: y - x, 0.0, lambda *_: f(x), lambda g, y: y / g(1.0)
    ),
    "custom_linear_solve": lambda f, x: lax.custom_linear_solve(
        lambda y: x * y, jnp.ones(()), lambda _, b: b * f(x), symmetric=True
    ),
    "linear_call": lambda f, x: jax.custom_derivatives.linear_call(
        lambda r, y: f(r) * y, lambda r, y: f(r) * y, x, jnp.ones(())
    ),
}


@pytest.mark.parametrize("name", [*CONTAINERS, *CUSTOM])
def test_a_switch_is_found_and_watched_inside(name):
    container, suspect = (CONTAINERS | CUSTOM)[name], {Kind.OPAQUE} if name in CUSTOM else set()
    assert reach(lambda x: container(jnp.sin, x)).moves
    assert kinds(lambda x: container(jnp.sin, x)) == suspect
    assert kinds(lambda x: container(jnp.floor, x)) == {Kind.SWITCH} | suspect

    watched = jax.jit(Watched(lambda x: [container(jnp.floor, x)], 0.3).__call__)
    (_, low), (_, same), ((value,), high) = map(watched, (1.2, 1.9, 2.1))
    assert low == same != high
    assert value == container(jnp.floor, jnp.array(2.1))


def test_the_test_of_a_while_loop_is_a_switch():
    assert kinds(lambda x: lax.while_loop(lambda y: y < x, lambda y: y + 1, 0.0)) == {Kind.SWITCH}


def test_a_loop_keeps_apart_what_it_carries():
    def both(x):
        return list(lax.scan(lambda s, _: ((s[0] + x, 2 * s[1]), None), (0.0, 1.0), length=3)[0])

    found = read(lambda _, x: both(x["x"]), {}, {"x": 0.3})["x"]
    assert [x.moves for x in found] == [True, False]


@pytest.mark.parametrize("name", ["scan", "while_loop", "cond", "jit"])
@pytest.mark.parametrize("change", ["renamed", "shifted", "missing"])
def test_a_changed_structure_is_suspect(name, change):
    closed = jax.make_jaxpr(lambda x: CONTAINERS[name](jnp.sin, x))(0.3)
    *before, last = closed.jaxpr.eqns[: 1 + np.argmax([len(str(x)) for x in closed.jaxpr.eqns])]
    changed = {
        "renamed": lambda: last.replace(primitive=core.Primitive("from_a_later_release")),
        "shifted": lambda: last.replace(invars=[*last.invars, last.invars[0]]),
        "missing": lambda: last.replace(params={}),
    }[change]()
    jaxpr = closed.jaxpr.replace(eqns=[*before, changed])
    assert Program(core.ClosedJaxpr(jaxpr, closed.consts)).operations[-1].family == Family.UNKNOWN


def test_an_unknown_operation_still_runs(monkeypatch):
    monkeypatch.setattr(jaxprs, "_read", lambda *_: {}["gone"])
    watched = Watched(lambda x: [scanned(jnp.sin, x)], 0.3)
    assert watched.reaches[0].has(Kind.OPAQUE)
    assert watched(jnp.array(0.3))[0][0] == pytest.approx(scanned(jnp.sin, 0.3))


def test_writing_to_a_reference_is_followed():
    def accumulated(x):
        total = jax.new_ref(jnp.zeros(()))
        lax.fori_loop(0, 3, lambda *_: total.__setitem__(..., total[...] + x), None)
        return total[...]

    assert reach(accumulated).moves
    assert kinds(accumulated) == {Kind.OPAQUE}


def test_a_scatter_of_any_function_is_suspect():
    assert kinds(lambda x: (x * jnp.ones(3)).at[1].set(2 * x)) == set()
    assert kinds(lambda x: (x * jnp.ones(3)).at[1].apply(jnp.floor)) == {Kind.OPAQUE}


KNOWN = [jax.nn.relu, jax.nn.relu6, jax.nn.softplus, special.logit, special.expi, jnp.i0]


@pytest.mark.parametrize("function", KNOWN)
def test_only_jaxs_own_rule_is_trusted(function):
    assert Kind.OPAQUE not in kinds(function)
    assert Kind.OPAQUE in kinds(with_rule(function))
    assert Kind.OPAQUE in kinds(with_rules(function))


def test_jaxs_own_functions_that_jump_are_not_trusted():
    assert reach(lambda x: jnp.frexp(x)[0]).may_jump
    assert reach(lambda x: jnp.linalg.slogdet(x * jnp.eye(3))[0]).may_jump
    assert kinds(lambda x: jnp.searchsorted(jnp.arange(3.0), x)) >= {Kind.SWITCH}


def test_a_substitution_reaches_every_depth():
    def cosine(operation):
        return jnp.cos if operation.family == Family.LOG else None

    for container in CONTAINERS.values():
        program = trace(lambda x, c=container: c(jnp.log, x), 0.3).substituted(cosine)
        assert program(0.3) == pytest.approx(container(jnp.cos, 0.3))


def test_operations_that_wait_on_xlas_threads():
    def blocks(function):
        return any(x.blocks for x in trace(function, np.eye(4)).walk())

    assert blocks(jnp.linalg.det)
    assert blocks(lambda x: jax.debug.print("{}", x))
    assert not blocks(jnp.sin)


def test_an_unknown_compiler_option_is_left_out():
    lowered = jax.jit(jnp.negative).lower(1.0)
    assert options.compiled(lowered, {"xla_cpu_from_a_later_version": True})(1.0) == -1.0


def test_this_release_knows_every_compiler_option():
    lowered = jax.jit(jnp.negative).lower(1.0)
    assert lowered.compile(options.compiler_options(10, elementwise=False))(1.0) == -1.0


def test_no_other_module_knows_jaxs_programs():
    knowledge = r"make_jaxpr|eval_jaxpr|\.jaxpr\b|\.eqns\b|\.primitive\b|extend import core|xla_"
    for file in (ROOT / "src").rglob("*.py"):
        text = file.read_text("utf-8")
        assert "jax._src" not in text, file.name
        assert file.stem in ("jaxprs", "options") or not re.search(knowledge, text), file.name
