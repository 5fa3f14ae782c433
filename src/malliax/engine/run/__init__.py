"""Running paths: random draws go in, and the moments of some statistics come out.

This is the lowest part of the engine. It knows no particular process, law or estimator, and serves
the pilots and searches as well as the final run. A run passes through these modules:

- `source` makes batches of draws, from the streams of `seeds` and the arrays of `sorting`, at the
  padded sizes of `widths`. `quasi_random` may supply their leading numbers, and a `sampler` may
  transform and weight them.
- `batch` makes the events and F from the draws, once for all the methods that read them.
- `job` reduces each batch to moments, and `loop` merges those in the order of the paths, whether
  local threads or a user's executor computed them (`executors`).
- `traced` is the same loop as one JAX program, for use under `jit`, `grad` and `vmap`.
"""
