"""Models and their paths, as the engine and the estimators see them.

model, payoffs, parameters   What the user writes: F, the target h and the parameters θ.
binding                      The same model as a function of flat parameters.
processes, realise           From a draw of random numbers to `events`.
streaming                    The same for paths that are not stored.
setup, path, coordinates     A model at one θ, one of its paths, and what may move on it.
stencil, basis               A derivative's sample for any payoff, and payoffs to test it on.
"""
