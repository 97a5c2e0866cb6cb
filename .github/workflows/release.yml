name: Release

# A tag such as v0.2.0 makes a draft release with the wheels and the binaries. A run by hand only builds them.
on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { system: ubuntu-22.04, name: linux-x86_64 }
          - { system: ubuntu-22.04-arm, name: linux-aarch64 }
          - { system: macos-latest, name: macos-arm64 }
          - { system: windows-latest, name: windows-x86_64 }
    runs-on: ${{ matrix.system }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - run: rustup toolchain install 1.95 && rustup default 1.95
      - name: Build the binary
        env:
          NAME: tacit-${{ matrix.name }}
        run: |
          cargo build --release --locked --package tacit-cli
          mkdir -p dist "$NAME"
          program=target/release/tacit
          if [ "$RUNNER_OS" = Windows ]; then program+=.exe; fi
          cp "$program" README.md LICENSE-APACHE LICENSE-MIT "$NAME"
          "$program" generate crates/tacit-cli/tests/runs/format-1/lookahead --prompt twice
          tar -czf "dist/$NAME.tar.gz" "$NAME"
      # On Linux this builds in a manylinux container, so that the wheel runs on older systems too.
      - uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --release --out wheels --target-dir target/wheel
      - name: Try the wheel
        run: |
          python -m pip install wheels/*.whl
          python -c "import tacit; tacit.train('ntp', task='star', steps=3, out='tried')"
          tacit eval tried
          cp wheels/*.whl dist
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.name }}
          path: dist

  draft:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - env:
          GH_TOKEN: ${{ github.token }}
        run: |
          cd dist
          sha256sum -- * > ../SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes ./* ../SHA256SUMS
