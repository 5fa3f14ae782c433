"""The Markov jump process, whose rates depend on its state, and perhaps on the time.

`dynamics` has one step of a path, with the `schedule` and the random `start`. `process` makes
whole paths of those steps, and gives their states and their likelihood. `trial` sizes the paths.
"""
