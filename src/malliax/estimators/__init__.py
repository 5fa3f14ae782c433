"""Estimators, one to a file, and the pilots and checks that they share."""
