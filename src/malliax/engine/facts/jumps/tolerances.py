"""The tolerances of the search for jumps: how closely it looks, and what counts as a jump."""

from typing import NamedTuple


class Tolerances(NamedTuple):
    #: Halvings of a search that is repeated in every run or traced call. They place a jump to about
    #: 1e-5 of the segment, and a ramp narrower than that counts as a jump.
    quick_halvings: int = 16
    #: Halvings without a switch to follow. After more, an error in a slope would drown in rounding.
    blind_halvings: int = 20
    #: A switch can be followed nearly to the resolution of a float64.
    flip_halvings: int = 44
    #: A ramp is followed further still, to measure its slope.
    ramp_halvings: int = 48

    #: At a flip, a change is a jump beyond this many times what the slopes at the two sides
    #: explain. That is ample for a kink or a square root.
    flip_margin: float = 4.0
    #: On the paths of a run, a secant may exceed the end slopes by this many times their size. A
    #: wide margin keeps bisections rare. A smaller jump matters only if it is common, and then the
    #: search before the run has found it.
    run_margin: float = 3.0
    #: A kink explains a residual of the trapezoid rule up to a bound, which this factor pads.
    kink_margin: float = 1.01
    #: This share of the change across the last segment of a blind search may be curvature.
    curvature: float = 1e-3

    #: Rounding error at a flip, as a share of the value, in a float64 that has lost a few digits to
    #: the model's own operations.
    fine_rounding: float = 1e-11
    #: The same where a cast to float32 flips, or where a quick search leaves some curvature.
    coarse_rounding: float = 1e-5
    #: A rise below this share of the value, or of its spread, may be a float32's rounding error.
    rise_rounding: float = 1e-6
    #: Two float64 values that were computed in different ways are equal within this share.
    same_value: float = 1e-9
    #: The same for F and the velocities of a Malliavin weight, which pass through a linear solve.
    field_rounding: float = 1e-7
    #: Values are clipped here, so that their differences and products stay finite.
    largest: float = 1e150

    #: A jump nearer than this, in units of the input's size, is at the start of its segment.
    at_start: float = 1e-9
    #: Jumps are at one place if their distances differ by less than this share of the nearest.
    same_place: float = 1e-6
    #: Poles keep clear of the start if the nearest is beyond this share of their median distance.
    pole_gap: float = 0.2


TOLERANCES = Tolerances()
