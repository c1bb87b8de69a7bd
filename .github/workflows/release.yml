# Builds an archive for each system. A tag such as v0.2.0 also drafts a release with them.
name: Release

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
    name: ${{ matrix.target }}
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        include:
          # The oldest Ubuntu, so that the programs run with an old glibc.
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-22.04 }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-22.04-arm }
          # With the C runtime linked in, users need no redistributable.
          - { target: x86_64-pc-windows-msvc, runner: windows-2025, flags: -C target-feature=+crt-static }
          - { target: aarch64-pc-windows-msvc, runner: windows-11-arm, flags: -C target-feature=+crt-static }
          - { target: aarch64-apple-darwin, runner: macos-15 }
          - { target: x86_64-apple-darwin, runner: macos-15-intel }
    env:
      TARGET: ${{ matrix.target }}
      RUSTFLAGS: ${{ matrix.flags }}
      FOLDER: keiko-${{ matrix.target }}
    steps:
      - uses: actions/checkout@v5
      - uses: dtolnay/rust-toolchain@stable
        with:
          targets: ${{ matrix.target }}
      - name: Build
        run: |
          cargo install --locked --path . --target "$TARGET" --root installed
          mv installed/bin "$FOLDER"
          cp -R README.md LICENSE-APACHE LICENSE-MIT datasets docs models "$FOLDER"
      - name: Check the tag
        if: github.ref_type == 'tag'
        run: test "$("$FOLDER/keiko" --version | tr -d '\r')" = "keiko ${GITHUB_REF_NAME#v}"
      - name: Check the search's node count
        run: |
          signature=$(sed -n 's/^pub const SIGNATURE: u64 = \([0-9_]*\);/\1/p' src/search/mod.rs)
          "$FOLDER/keiko" bench search material --depth 6 --json | jq --exit-status ".nodes == ${signature//_/}"
      - name: Train and play
        run: |
          "$FOLDER/keiko" run --device cpu --generations 2 --out trial
          "$FOLDER/keiko" match "usi:$FOLDER/keiko-engine" material --option1 EvalFile=trial --nodes 1000 --games 2 --json |
            jq --exit-status '.games == 2 and ([.faults[][]] | add) == 0'
      - name: Pack as zip
        if: runner.os == 'Windows'
        run: 7z a "archives/$FOLDER.zip" "$FOLDER"
      - name: Pack as tar
        if: runner.os != 'Windows'
        run: |
          mkdir archives
          tar -czf "archives/$FOLDER.tar.gz" "$FOLDER"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ env.FOLDER }}
          path: archives/*
          if-no-files-found: error

  publish:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          merge-multiple: true
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum keiko-* >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes keiko-* SHA256SUMS
