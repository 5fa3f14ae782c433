"""The batch loop: draws in, moments out. It knows nothing of models or estimators."""
