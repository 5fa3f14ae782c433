"""What can go wrong with a call away from the tuning point, and what each fault spoils."""

from typing import Generic, NamedTuple, TypeVar

Entry = TypeVar("Entry")


class Faults(NamedTuple, Generic[Entry]):
    """One entry for each fault. A later one is often only a symptom of an earlier one."""

    overflow: Entry
    out_of_range: Entry
    out_of_bounds: Entry
    rare_value: Entry
    unseen_part: Entry
    #: These spoil the derivatives alone.
    jump: Entry
    failed_check: Entry
    rare_derivative: Entry

    @property
    def of_value(self) -> tuple[Entry, ...]:
        """Those that spoil the value as well as the derivatives."""
        return self[:5]


MESSAGES = Faults(
    overflow="A path has more events than fit. Build differentiable with a larger max_events=.",
    out_of_range=(
        "params leave the valid range of the process or of a law. Constrain them, as exp does."
    ),
    out_of_bounds=(
        "The intensity leaves its bounds at these params, or a difference steps out of their "
        "valid range."
    ),
    rare_value="Too few paths reach the rare event at these params.",
    unseen_part=(
        "Paths too rare for a call carry a part of the result at these params, as a fine on a rare "
        "breach or a heavy tail would."
    ),
    jump="The model or the payoff has a jump at these params that it lacked where it was tuned.",
    failed_check=(
        "The estimator fails its checks at these params, or a quantile lies on an atom that may "
        "move."
    ),
    rare_derivative="Too few paths reach the rare event that carries a derivative at these params.",
)
