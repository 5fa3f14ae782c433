"""Choosing the methods for a problem, and judging the run that uses them.

A `Survey` holds statistics of F, from which each kind of `Candidate` proposes methods. The `Pilot`
tries them on common paths. `selection` chooses among those trials and blends them by `regression`,
and the outcome is a `Plan`. After the run, `judgement` says what to doubt and which candidates to
blame.
"""
