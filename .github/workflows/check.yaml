# Runs the checks that need neither a cluster nor public data. CONTRIBUTING.md describes the steps.
name: Check

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.steps }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        steps:
          - lint lint-other generated dashboards
          - test simulate servers root
          - upgrade
    container:
      # Debian has Chromium as a plain package. The tests of the step `root` mount file systems.
      image: rust:1.95-bookworm
      options: --privileged
    env:
      CARGO_INCREMENTAL: "0"
    steps:
      - uses: actions/checkout@v4
        with:
          # The step `upgrade` builds the released commit.
          fetch-depth: 0
          persist-credentials: false

      - name: Check
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          export PATH="$PATH:/usr/sbin"
          scripts/check install ${{ matrix.steps }}
