"""The Monte Carlo methods that sample a derivative, each with its checks and its tuning.

By the chain rule, ∂θE[h(F)] has up to three shares: through F on a fixed path, through the law of
the path, and through the payoff h at a fixed F. Most methods are a `Candidate` for one share or for
their sum. The estimators in `api.estimators` choose among the candidates, and the engine then calls
the chosen ones on every path.

    F's share             `pathwise`, `projection`, `malliavin`
    the law's share       `likelihood`
    the payoff's share    `projection.moving_steps`
    the whole derivative  `differences`, `hand_weight`
    controls alone        `control_variates`

`second_order` has the candidates for a Hessian, and `quantiles` turns the derivative of a risk
measure into derivatives of means. `continuity` and `identity_checks` test assumptions.

In array shapes, P counts the components of θ, M those of F, and H the outputs of the payoff.
"""
