"""The first stage of a call: what the user asked, and whether it makes sense.

A `Request` holds the arguments. `Problem.checked` traces the user's functions and refuses faulty
ones with a message that names the remedy, before any estimate is sampled.

    request      the arguments, with their defaults
    problem      the checked request, which every later stage takes
    sizes        the sizes of the model's paths
    keys         the traced programs that identify the model and the payoff
    checks       errors for functions that JAX cannot trace, and parameters out of range
    padding      the test that F ignores the unused event slots
    streaming    whether paths can run without being stored
"""
