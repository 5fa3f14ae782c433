"""Arrival processes: how random numbers become events, and the likelihood of those events.

Start with `base`, which defines `Process` and says what a subclass provides.

    poisson, nonhomogeneous, telegraph   Processes that are simulated by thinning.
    hawkes, mixed, jump                  Processes that are simulated by a random time change.
    streams                              Independent processes, combined into one.
    draw, faults                         The input of a simulation, and its error codes.
    envelope, unbounded                  Two ways to size a draw without a given constant bound.
    intervals, marks                     Compensators, and marks whose law depends on the time.
"""
