"""Malliavin weights: integration by parts on the space of paths.

Take a field V on the path's coordinates with V·∇F = ∂θF. With p the density of the coordinates,

    ∂θ E[h(F)] = E[h(F) W] + the flux of h(F) V through the boundary,   W = −div V − V·∇ log p,

for any payoff h, however rough. V must be continuous and W integrable. With the times moving at a
speed w(t), this is Theorem 2 of Roumelioti and Zazanis.

`directions` gives the fields, `terms` and `weight` the sample, `faces` the boundary terms, and the
two `checks` modules test the assumptions.
"""
