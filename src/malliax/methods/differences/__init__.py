"""Finite differences on common random numbers, for parameters in which a path jumps.

`schemes` has the formulas, and `candidate` applies them to a path. `trials` measures them at many
steps on a pilot, where `features` sharpens its view of a law's narrow peaks. `step_selection`
chooses among those steps, and `review` checks the main run.
"""
