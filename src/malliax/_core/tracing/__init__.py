"""Reading a traced program: its data flow, its branches and its bounds.

`jaxprs` translates JAX's programs into a stable vocabulary, and `flow` has the one forward pass
over them. Each analysis is a rule for that pass, and answers one question.

    dependence   Which inputs move an output, and through which kinks and jumps?
    ranges       Which of those kinks can never be reached?
    watching     On which smooth piece of a function does this input lie?
    symmetry     Does a functional ignore the order of the events, or sum over them?
    constancy    Which outputs are provably the same on every path?
    enclosure    Between which bounds does an intensity lie on an interval of time?
    sites        Where does a function of a path branch?
    margins      How near does a path come to each branch, and what would taking it do?

`hoisting` and `forward_mode` rewrite a program, and analyse nothing.
"""
