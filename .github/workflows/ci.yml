name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"] # the last JAX for 3.11, and the newest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: bash .ci/run
      - run: make demo

  long: # the parts of `make test-long`
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        part: [slow, clang, oldest, newest, gpu]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: | # the last is the default, and the first serves the newest JAX
            3.13
            3.11
      - run: make test-${{ matrix.part }}

  kernel:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - run: make sanitize PYTHON=python3.11
      - run: make packaging PYTHON=python3.11
