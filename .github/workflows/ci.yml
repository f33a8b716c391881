name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        target: [lint docs, test, test-slow, test-long, test-backends, test-oldest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # MediaPipe links against these libraries, and is tested in a namespace with no network.
      - if: matrix.target == 'test-slow'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq --no-install-recommends libegl1 libgles2
          sudo sysctl --ignore kernel.apparmor_restrict_unprivileged_userns=0
      - run: make ${{ matrix.target }}
