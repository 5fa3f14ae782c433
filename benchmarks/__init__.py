"""Measurements of speed, variance and calibration. They use only the public interface."""
