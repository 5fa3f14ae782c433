"""Which of a model's laws a proposal can tilt, and the cells of their uniform numbers."""

from typing import NamedTuple, Self

from malliax.coordinates import Group
from malliax.laws.choices import choice_chances
from malliax.methods.importance.cells import Grid
from malliax.paths.setup import Setup
from malliax.validity.audit import suppliable_uniforms


class UniformLimits(NamedTuple):
    #: Uniform numbers in a mark, each of which costs a look-up for every event and component.
    per_event: int = 24
    #: Those in the latent variable, which cost one for every path.
    per_path: int = 512

    def of(self, group: Group) -> int:
        return self.per_event if group.per_event else self.per_path


LIMITS = UniformLimits()


class Uniforms(NamedTuple):
    """The uniform numbers that a proposal supplies."""

    #: How many make one draw of each group. Any other group keeps its law's own sampler.
    sizes: dict[Group, int]
    #: For the D numbers of each event, and the E numbers of the whole path.
    marks: Grid
    latent: Grid

    @classmethod
    def of(cls, setup: Setup) -> Self:
        laws, offered = setup.drawn_laws, suppliable_uniforms(setup)
        sizes = {group: size for group, size in offered.items() if size <= LIMITS.of(group)}
        marks, latent = (
            Grid.of([x for y in sizes if y.per_event == per_event for x in choice_chances(laws[y])])
            for per_event in (True, False)
        )
        return cls(sizes, marks, latent)
