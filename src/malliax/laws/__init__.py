"""The probability laws of marks, latent variables and initial states.

A law enters a call through `given.as_law`, which turns whatever the user passed into a NumPyro
distribution. The other modules answer the questions that later stages ask about that distribution:

- What is it made of, and where does it live? `composition`, `nesting`, `support`, `finite`.
- What are its draws and its density? `density`, with `counts` and `truncated` for exactness.
- How does a draw follow from uniform numbers? `quantiles`, `traced_sampler`, `choices`.
- How does a draw move with the parameters, or along a line? `transport`, `unconstrained`.

`Empirical` and `Joint` are the public laws, and `from_scipy` translates SciPy's. A law without a
closed-form quantile function is inverted numerically: by `quantile_tables` if JAX can evaluate its
density, and otherwise by `density_table` or `mass_table` on the `host`. Every continuous table is a
`spline.QuantileSpline`.
"""
