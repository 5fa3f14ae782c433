"""`differentiable`: one plan, tuned on the host, that serves many values of the parameters.

`tuning` makes the plan, and checks it at the given values and beside them. `program` runs it as a
pure JAX function that watches each call for the `faults`, with `hits` for those of rare events.
`retuning` makes a new program where a concrete call has a fault, and `function` adds the rule by
which JAX differentiates the result.
"""
