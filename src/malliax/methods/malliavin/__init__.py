"""Malliavin weights: integration by parts on the space of paths, for F's share of a derivative.

Take a field V on the path's coordinates with V·∇F = ∂θF. With p the density of the coordinates,

    ∂θ E[h(F)] = E[h(F) W] + the flux of h(F) V through the boundary,   W = −div V − V·∇ log p,

for any payoff h, however rough. V must be continuous and W integrable. With the times moving at a
speed w(t), this is Theorem 2 of Roumelioti and Zazanis, "Paired Type-II Shot-Noise Counters and
Infinite Server Queues", which these modules call the main paper.

`directions` gives the fields, and `weight` computes W and the boundary terms. `candidate` makes
samples, controls and checks of those, while `ends` and `jump_checks` test the assumptions.
`windowed` has the directions that `Auto` tries, and `families` tunes a user's direction.
`operators` offers the main paper's terms for a single path.
"""
