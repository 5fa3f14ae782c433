"""The structure of a law: its parts, the ranges of its parameters, and what can be trusted.

NumPyro composes laws by wrapping, mixing and mapping others. The support that it declares is wrong
for some of those compositions, and a user's own class may declare anything. So the other modules of
this package take a law apart with the predicates here, and the checks before a run use
`is_standard` to decide whether a law needs an audit.
"""

from collections.abc import Iterator
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from malliax._core.arrays import array_module
from malliax._core.precision import is_floating, is_narrow, widen
from malliax._core.types import Array, Law
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.nesting import with_fields, with_parts
from malliax.laws.transforms import InverseBoxCox, QuantileMap

MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
# Maps that are monotone on the whole line. A power is monotone only for a positive argument.
_MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.IdentityTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
    InverseBoxCox,
    QuantileMap,
)
# Maps whose values are positive.
_POSITIVE = (
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
# Families that put a share of their mass on a point beside a density.
_WITH_ATOMS = ("ZeroInflated", "Hurdle", "Censored")


def widened(law: Law) -> Law:
    """Return the law with 64-bit parameters. A law built by the user may hold narrower ones."""
    return with_parts(law, _with_wide_fields)


def _with_wide_fields(law: Law) -> Law:
    if isinstance(law, Empirical):
        return law  # Its aliases are narrow on purpose.

    def needs_it(leaf: object) -> bool:
        # A user's class may index its own table of integers by a traced value.
        return is_narrow(leaf) and (is_floating(leaf) or _is_built_in(law))

    def is_law(node: object) -> bool:
        return isinstance(node, Law)

    names = vars(law) if _is_built_in(law) else law.gather_pytree_data_fields()
    fields = {
        name: jax.tree.map(lambda x: widen(x) if needs_it(x) else x, value, is_leaf=is_law)
        for name, value in vars(law).items()
        if name in names and any(map(needs_it, jax.tree.leaves(value, is_law)))
    }
    return with_fields(law, fields)


def unwrapped(law: Law) -> Law:
    """Return the law inside any `Independent` or `expand` wrappers, which only change shapes."""
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    return law


def parts(law: Law) -> Iterator[Law]:
    """Yield the law and every law inside it, at any depth."""
    yield law
    for _, value in sorted(vars(law).items()):
        for inner in value if isinstance(value, list | tuple) else [value]:
            if isinstance(inner, dist.Distribution):
                yield from parts(inner)


def components_of(mixture: dist.MixtureSameFamily | dist.MixtureGeneral) -> list[Law]:
    """Return a mixture's components.

    A `MixtureSameFamily` gives a single law, which has the components on its last batch axis.
    """
    if isinstance(mixture, dist.MixtureSameFamily):
        return [mixture.component_distribution]
    return list(mixture.component_distributions)


def _is_built_in(law: Law) -> bool:
    """Whether the law's class is NumPyro's or this library's, and not a user's."""
    return type(law).__module__.startswith(("numpyro.", "malliax."))


def has_extra_atoms(law: Law) -> bool:
    """Whether the law's family adds a point mass to its base law, as censoring does."""
    return any(word in kind.__name__ for kind in type(law).__mro__ for word in _WITH_ATOMS)


def is_inflated(law: Law) -> TypeGuard[dist.discrete.ZeroInflatedProbs]:
    """Whether the law is 0 with the probability `gate`, and else a draw of its `base_dist`."""
    # A hurdle law leaves out its base's own zeros, of which a continuous base has none.
    names = " ".join(kind.__name__ for kind in type(law).__mro__)
    return "ZeroInflated" in names or ("Hurdle" in names and not law.is_discrete)


def is_mapped(law: Law) -> TypeGuard[dist.TransformedDistribution]:
    """Whether the law is the image of its `base_dist` under maps that are monotone componentwise.

    A smooth `Empirical` counts, since it has the `base_dist` and `transforms` of a transformed law.
    """
    if isinstance(law, Empirical):
        return law.smooth
    if not isinstance(law, dist.TransformedDistribution) or not _is_built_in(law):
        return False
    base = unwrapped(law.base_dist)
    positive = getattr(base.support, "lower_bound", None)
    positive = isinstance(positive, int | float) and positive >= 0
    for transform in law.transforms:
        if not (
            type(transform) in _MONOTONE
            or (positive and type(transform) is transforms.PowerTransform)
        ):
            return False
        if type(transform) is not InverseBoxCox:
            positive = type(transform) in _POSITIVE
    return True


def is_standard(law: Law) -> bool:
    """Whether the law's support and density are known to be right, and the density to be smooth.

    That fails for a user's own class, a mixture, a masked or empirical law, a density with an added
    atom, a rough table, and an image under maps that are not known to be monotone.
    """
    return all(
        _is_built_in(part)
        and not isinstance(part, (*MIXTURES, dist.MaskedDistribution, Empirical))
        and not any(
            isinstance(x, QuantileMap) and not x.is_smooth for x in vars(part).get("transforms", ())
        )
        and (part.is_discrete or not has_extra_atoms(part))
        and (
            is_mapped(part) or not isinstance(part, dist.TransformedDistribution) or _is_named(part)
        )
        for part in parts(law)
    )


def _is_named(law: Law) -> bool:
    """Whether a transformed law is a family such as `LogNormal`, whose support is declared."""
    return type(law) not in (dist.TransformedDistribution, dist.FoldedDistribution)


def has_independent_components(law: Law) -> bool:
    """Whether the components of a draw are known to be independent."""
    base = unwrapped(law)
    if is_mapped(base):
        return has_independent_components(base.base_dist)
    if isinstance(base, Joint):
        return all(map(has_independent_components, base.components))
    return isinstance(base, dist.Delta) or base.event_shape == ()


def _constrained(law: Law) -> Iterator[tuple[str, Array, constraints.Constraint]]:
    """Yield the name, value and constraint of each of the law's own parameters."""
    for name, constraint in law.arg_constraints.items():
        if name in vars(law) and not constraints.is_dependent(constraint):
            yield name, getattr(law, name), constraint


def requirements(law: Law) -> dict[str, Array]:
    """Return the requirements on the parameters of the law and its parts, and whether each is met.

    The keys are sentences for error messages, and the values may be traced. NumPyro itself checks
    no parameter that is traced, and no requirement that ties two parameters together.
    """
    found: dict[str, Array] = {}
    for part in parts(law):
        family = type(part).__name__
        checks = {
            f"{family}'s {name} must be {constraint}": constraint(value)
            for name, value, constraint in _constrained(part)
        }
        low, high = vars(part).get("low"), vars(part).get("high")
        if low is not None and high is not None:
            checks[f"{family}'s low must be below its high"] = (
                low <= high if part.is_discrete else low < high
            )
        for text, met in checks.items():
            found[text] = found.get(text, True) & array_module(met).all(met)
    return found


def is_valid(law: Law) -> Array:
    """Return whether the law meets all its `requirements`, as a scalar that may be traced."""
    return jnp.array(list(requirements(law).values()), bool).all()


def probabilities(law: Law) -> Array:
    """Return the law's own parameters that can switch an outcome off by reaching 0, as a vector.

    These are its probabilities and their complements, a Poisson rate, and traced empirical masses.
    Laws inside the law are not searched.
    """
    found: list[ArrayLike] = [jnp.zeros(0)]
    if isinstance(law, dist.Poisson):
        found.append(law.rate)
    if isinstance(law, Empirical) and law.has_traced_masses:
        found.append(law.masses)
    for name, _, _ in _constrained(law):
        if name in ("probs", "logits", "gate"):
            value = getattr(law, "probs" if name == "logits" else name, 0.5)
            found += [value, 1 - value]
    return jnp.concatenate([jnp.ravel(x) for x in found], dtype=float)


def numbers_of(law: Law) -> list[Array]:
    """Return the law's parameters, also those that a user's class does not list as leaves."""
    own = [x for part in parts(law) for x in vars(part).values() if isinstance(x, jax.Array)]
    return [*jax.tree.leaves(law), *own]
