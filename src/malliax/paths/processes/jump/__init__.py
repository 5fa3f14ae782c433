"""The Markov jump process, whose rates depend on its state, and perhaps on the time.

`dynamics` takes one step of a path, using the changes in `schedule` and the initial state in
`start`. `process` makes whole paths of those steps, and gives their states and their likelihood.
`trial` runs a few paths to find how many slots a stored path needs.
"""
