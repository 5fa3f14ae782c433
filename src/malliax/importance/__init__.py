"""Adaptive importance sampling, for what a plain run would meet too seldom.

E[Y] = E_Q[Y dP/dQ] for any proposal Q that covers the model's law P. Here Q is a defensive mixture:
the model's own law, which bounds every weight, a few fixed components that look for outliers, and
components that the cross-entropy method fits to the paths that matter. A call comes here before its
plan is made, and leaves with a `Problem` whose `sampler` and `concerns` are set. Choosing and
fitting use other random streams than the estimate does, so they cannot bias it.

1. Choosing. `rarity.with_sampler` looks at plain paths and collects *goals*, which are the sets of
paths that a run must meet. If there is none, the problem keeps plain Monte Carlo.

- `rare_payoffs` gives the goals for a payoff or a derivative that changes on too few paths.
- `rare_parts` gives those for a rare part beside a common one, which a stress test finds.
- `quantiles` gives those for a far quantile or shortfall.
- `rare_sources` needs no goal: it adds outliers for a rare stream that a parameter moves.

2. Fitting. `cross_entropy.search` repeats three steps until its paths meet the goals. It draws
weighted paths from the current `mixture`, which `observations` evaluates. It keeps those nearest to
the goals as the `elite`, and clusters them. And it fits one component to each cluster, by `tables`,
or by `bursts` if the event may come at any time.

- `defensive` supplies the components that are not fitted.
- `ways` then looks for routes to a goal that the search missed, which a second search follows.
- `state_tilts` tries another family of proposals for a jump process, and keeps the better one.

3. Sampling. The fitted mixture is a `proposal`: tables of factors on the uniform numbers behind a
path. `sampler` draws from it and computes each path's weight, in the host's loop or a traced one.

4. Reviewing. Before the run, `rarity` attaches a concern for what the search could not reach: a
lost way, a branch, a law that cannot be tilted, or a tail with no mean. After the run,
`sampler.review_weighted` checks that the weights have the mean 1, and that enough paths carry the
variance.

`weights` holds the statistics of weighted paths. In array shapes, N counts paths, M the components
of F, H the outputs of the payoff, T the cells of time, D the uniform numbers of a mark, and E those
of the latent variable. Observed paths are usually in a variable called `seen`.

See Rubinstein and Kroese, The Cross-Entropy Method (2004), and for defensive mixtures Hesterberg,
"Weighted average importance sampling and defensive mixture distributions" (1995).
"""
