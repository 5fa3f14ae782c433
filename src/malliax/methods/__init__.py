"""The Monte Carlo methods, one to a folder: each with its samples, its checks and its tuning."""
