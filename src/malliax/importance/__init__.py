"""Adaptive importance sampling, for what a plain run would meet too seldom.

E[Y] = E_Q[Y dP/dQ] for any proposal Q that covers the model's law P. Here Q is a defensive mixture:
the model's own law, which bounds every weight, a few fixed components that look for outliers, and
components that the cross-entropy method fits to the paths that matter.

- `rarity` decides whether a problem needs it. The goals come from `rare_payoffs`, for a payoff or
  a derivative that seldom changes, and from `rare_parts`, for a rare part beside a common one.
  `ways` adds those that a search has missed. Both try the program's branches by `forcing`.
- `cross_entropy` iterates towards the goals. `mixture` holds its state, which `tables`,
  `clustering`, `bursts` and `defensive` fit.
- `sampler` draws from the resulting `proposal`, and `review` judges the run.
"""
