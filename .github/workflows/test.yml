name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # The oldest Python that is supported and the newest release, with what pip picks there.
        python: ["3.11", "3.x"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
          cache: pip
      # Types are checked on one version, since each release of JAX and NumPy changes its own.
      - run: make lint
        if: matrix.python == '3.11'
      - run: make docs
        if: matrix.python == '3.11'
      - run: make test-short
      - run: make test-long
      - run: make test-package
