name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip installs from the clone's history.
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # The real files are not ours to publish, so this skips what reads them, and says which.
      - run: .ci/run
        env:
          JAXEPI_CI_MINUTES: 999 # Every check runs, or the job times out.
