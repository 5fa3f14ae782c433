# The order of the site's pages. Paths start at the repository's root.
root: README
subtrees:
  - caption: Tutorial
    entries:
      - file: docs/writing-a-model
      - file: docs/insurance-layer
      - file: docs/decision
      - file: notebooks/1_table1
      - file: notebooks/2_your_own_model
      - file: notebooks/3_compare
      - file: notebooks/4_calibrate
      - file: notebooks/5_reserve
  - caption: Gallery
    entries:
      - file: docs/gallery/detector
      - file: docs/gallery/reinsurance
      - file: docs/gallery/barrier-option
      - file: docs/gallery/call-centre
      - file: docs/gallery/steady-queue
      - file: docs/gallery/gene-expression
      - file: docs/gallery/epidemic
      - file: docs/gallery/signalling
  - caption: How-to
    entries:
      - file: docs/processes
      - file: docs/laws-and-data
      - file: docs/jump-processes
      - file: docs/long-run
      - file: docs/tails
      - file: docs/ratios
      - file: docs/statistics
      - file: docs/second-derivatives
      - file: docs/optimisation
      - file: docs/differentiable
      - file: docs/choosing-an-estimator
      - file: docs/diagnostics
      - file: docs/quasi-random
      - file: docs/running
      - file: docs/extending
  - caption: Method
    entries:
      - file: docs/method
      - file: docs/differences
      - file: docs/performance
      - file: docs/limitations
      - file: docs/papers
      - file: docs/architecture
  - caption: Reference
    entries:
      - file: docs/reference
        entries:
          - glob: docs/api/malliax/*/*
      - file: docs/exact-results
        entries:
          - glob: docs/models/*
          - glob: docs/api/malliax.models/*/*
