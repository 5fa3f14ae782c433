"""The search for jumps, which autodiff cannot see.

Exchanging d/dθ with the expectation needs a path's result to be continuous in θ, or in whatever
else a method moves. Autodiff gives a slope on either side of a jump and no sign of the jump itself.
A jump has probability 0 at any one point, but a whole segment crosses it often. So there is one
search, and a client only says which *curve* to search: a function of a place on a random segment.

1. The traced program says whether a search is needed. A *site* is an operation at which an output
can jump, such as a comparison, a floor or a division. A site proves nothing by itself, since
`where(x > a, x − a, 0)` is continuous. An *opaque* operation has unknown behaviour. 2. `bisection`
halves the segment towards a change that the slopes do not explain, and returns a `Bracket`. Its
rule follows a site that *flips*, which is to say changes its outcome (`find_flip`), or the
trapezoid rule's residual through an opaque operation (`find_break`), or a secant that lies outside
its end slopes (`find_rise`). The last is the cheapest and also finds steep ramps, but a small jump
can hide from it behind curvature. 3. `evidence` repeats that on ever wider segments, until an
output has jumped or each site has flipped harmlessly often enough, and returns a `Verdict`. A
switch that never flips leaves its output untested, which counts against the model. 4. `ramps`
decides, from many brackets, whether a continuous rise is too steep for a run to sample. Such a ramp
is treated as a jump.

`tolerances` says what counts as a jump. The clients, with their curves, are:

    parameter_jumps        F, the law and the payoff, along rays from θ
    payoff_jumps           the payoff, along lines through sampled values of F
    breakpoints, steps     a function of one number, on each cell of a grid
    traced                 the first two again, briefly, inside a call of `differentiable`
    methods.continuity     F and the payoff as θ moves, on every path of the run
    methods.malliavin      F, the densities and the weight's field, as the events move
    methods.projection     F, along the line of projection

The search is statistical. It can miss a jump that occurs on none of the paths that it follows.
"""
