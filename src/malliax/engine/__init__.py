"""The way of a call: a request, the facts of its model, a plan, and the run."""
