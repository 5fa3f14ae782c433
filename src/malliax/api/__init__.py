"""The entry points: thin functions over the estimators and the batch loop."""
