"""Finite differences on common random numbers, for parameters in which a path jumps.

They ask nothing of a path, and only that the mean be smooth in θ, but they are biased. `Auto` uses
them where no unbiased method is valid, and `FiniteDifference` always.

`candidate` has the formulas and applies them to a path. `trials` measures them at many steps on a
pilot, where `features` isolates the effect of a law's narrow peaks. `step_selection` chooses among
those steps, and `review` tests the chosen step on the main run.
"""
