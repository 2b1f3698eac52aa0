# A tag such as v0.2.0 publishes the image, the chart and the programs.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Build the programs
        run: |
          rustup toolchain install 1.95 --profile minimal
          RUSTUP_TOOLCHAIN=1.95 make programs PROFILE=release
          target/release/reweave demo
          test "$(target/release/reweave --version)" = "reweave ${GITHUB_REF_NAME#v}"
          tar -czf "reweave-$GITHUB_REF_NAME-linux-$ARCH.tar.gz" LICENSE \
            -C target/release reweave kubectl-reweave reweave-agent reweave-operator
      - uses: actions/upload-artifact@v4
        with:
          name: programs-${{ matrix.arch }}
          path: reweave-*.tar.gz
      - name: Build and push the image
        env:
          TOKEN: ${{ github.token }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}-$ARCH"
          .ci/lay-out-image target/release files
          buildah build --build-context files=files --tag "$image" .
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$TOKEN"
          buildah push "$image"

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Give both images one name
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}"
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          buildah manifest create "$image" "docker://$image-amd64" "docker://$image-arm64"
          buildah manifest push --all "$image" "docker://$image"
      - name: Push the chart
        run: |
          version=${GITHUB_REF_NAME#v}
          sed -i "s|^  repository: \"\"|  repository: ghcr.io/${GITHUB_REPOSITORY,,}|" charts/reweave/values.yaml
          helm package charts/reweave --version "$version" --app-version "$version" --destination dist
          helm registry login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          helm push "dist/reweave-$version.tgz" "oci://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/charts"
      - name: Make the release
        run: |
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/* SHA256SUMS
