"""Methods for the share of a derivative that comes from the law of the path.

None asks anything of F or of the payoff. `score` is the likelihood ratio (score function) method,
and `martingale_control` reduces its variance with the functions of `state_basis`. `one_point` and
`every_value` use the perturbation formulas of the Poisson process, which add a point to the path or
remove one. `checks` finds the parameters whose effect each method would miss.
"""
