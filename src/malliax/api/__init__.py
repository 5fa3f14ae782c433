"""The entry points, and the estimators that a user passes to them.

Each entry point builds a `Request`, has the engine check it and learn its facts, asks an estimator
for a `Plan`, and runs that plan. `stages` repeats the planning and the run until a target is met,
`running` runs and judges one plan, and `estimates` turns its means into results. `ratio` and `risk`
serve the targets that are functions of several means.
"""
