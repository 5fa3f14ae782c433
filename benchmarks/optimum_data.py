"""The numbers that both sides of the race to an optimum share."""

import numpy as np

STORE_COSTS = np.linspace(1.0, 3.0, 20)
HOURLY_ARRIVALS = np.array([2.0, 3, 5, 6, 4, 3, 4, 6, 7, 5, 3, 2])
GENE_TIMES = np.array([1.0, 2.0, 4.0, 8.0])
GENE_MEANS = np.array([2.47709, 6.39322, 11.96232, 15.41927])
GENE_VARIANCES = np.array([7.06288, 23.23998, 47.17274, 57.78431])
