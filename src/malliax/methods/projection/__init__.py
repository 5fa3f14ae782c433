"""Projection onto the payoff's steps: conditional Monte Carlo along a line through each path.

For h = 1(F > u), F's share of the derivative is E[δ(F − u) ∂θF]. Put the continuous marks and the
latent variable in unconstrained coordinates z, and condition on the line z + s·a. If F passes u at
s*, and q is the density of s given the line, the sample is

    Y = q(s*) ∂θF / |∂ₛF|,  read at s*.

With one coordinate this is smoothed perturbation analysis (Gong and Ho, 1987), and in reliability
it is line sampling. It needs first derivatives only, so kinks of F do no harm. It assumes that

- F is a scalar, and continuous and monotone along each line;
- a path on which F does not move along its line lies on an atom of F, or does not move with θ;
- an atom of F that lies on a step stays there as θ changes.

Every path of a run is tested against the last two, and at each point evaluated against the first.

`law_line` chooses a and builds the line, and `time_line` has a like curve along the event times.
`line` gives q, `crossings` finds s* and tests the assumptions, and `candidate` and `moving_steps`
make the samples.
"""
