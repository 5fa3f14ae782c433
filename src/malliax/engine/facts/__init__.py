"""The second stage of a call: learning what is true of the model, before any method is chosen.

Each method is valid only under assumptions, and the modules here test them.

    admission     turns a `Request` into the `Problem` that the planner gets
    structure     what each parameter can affect, read from the traced program
    jumps         whether anything jumps where autodiff cannot see it
    audit         whether an unfamiliar law's density describes its draws
    sources       kinds of event too rare for a score
    constants     outputs that are provably the same on every path
    branches      how near paths come to each branch, for importance sampling
    neighbours    other parameter values, at which a reused plan is checked too
    probing       the paths on which searches run

Apart from those of `admission`, the facts are found on demand, when a method asks for them.
"""
