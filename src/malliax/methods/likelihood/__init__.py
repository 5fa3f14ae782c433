"""Methods for the share of a derivative that comes from the law of the path.

They are the likelihood ratio (score function) method, and two perturbation formulas of the Poisson
process, which add a point or remove one. None asks anything of F or of the payoff.
"""
