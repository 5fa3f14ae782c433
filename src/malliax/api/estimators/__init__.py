"""The public estimators, one to a file, and the planning that they share.

An estimator turns a checked `Problem` into a `Plan`, which names the candidates from `methods` to
run on each path. `base` has the interface. `auto` chooses among the list in `candidates`, `fixed`
plans for a method that the user has named, and `own` wraps a user's subclass of `Estimator`.

`second` plans second derivatives, `reuse` vets a plan that will run at other parameters, and `ties`
examines a finished plan for a kink of the mean at θ.
"""
