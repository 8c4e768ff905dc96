name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    # The script installs Chromium from Debian's packages; Ubuntu has it only as a snap.
    runs-on: ubuntu-latest
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 2g
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
