"""Samplers and the batch loop: draws in, moments out. They know no process, law or estimator."""
