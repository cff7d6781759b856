# Publishes the image, the chart and the binaries for a tag such as v0.1.0.
#
# Set the repository's variable REGISTRY to the registry's host. For a registry that does not take
# the workflow's own token, also set the variable REGISTRY_USER and the secret REGISTRY_PASSWORD.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  release:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    permissions:
      contents: write
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - name: Check the settings and the version
        run: |
          : "${REGISTRY:?set the variable REGISTRY in the settings of the repository}"
          version=${GITHUB_REF_NAME#v}
          grep -qxF "version = \"$version\"" Cargo.toml || { echo "Cargo.toml does not have the version $version"; exit 1; }
          {
            echo "VERSION=$version"
            echo "IMAGE=$REGISTRY/${GITHUB_REPOSITORY,,}"
            echo "CHARTS=oci://$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}/charts"
          } >> "$GITHUB_ENV"

      - name: Install the tools
        run: |
          rustup toolchain install 1.95 --profile minimal --target aarch64-unknown-linux-gnu
          rustup default 1.95
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends gcc-aarch64-linux-gnu libc6-dev-arm64-cross skopeo

      - name: Test
        run: |
          cargo test --locked
          cargo xtask generate --check

      - name: Build
        run: |
          cargo xtask image --arch amd64,arm64 --tag "$IMAGE:$VERSION" --out dist/leafward-image.tar
          tar -czf dist/leafward-linux-amd64.tar.gz LICENSE -C target/release leafward
          tar -czf dist/leafward-linux-arm64.tar.gz LICENSE -C target/aarch64-unknown-linux-gnu/release leafward
          sed -i "s|repository: localhost/leafward|repository: $IMAGE|" charts/leafward/values.yaml
          helm package charts/leafward --version "$VERSION" --app-version "$VERSION" --destination dist
          (cd dist && sha256sum -- * > ../SHA256SUMS)

      - name: Publish
        env:
          GH_TOKEN: ${{ github.token }}
          USER_NAME: ${{ vars.REGISTRY_USER || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          skopeo login "$REGISTRY" --username "$USER_NAME" --password-stdin <<< "$PASSWORD"
          helm registry login "$REGISTRY" --username "$USER_NAME" --password-stdin <<< "$PASSWORD"
          skopeo copy --all oci-archive:dist/leafward-image.tar "docker://$IMAGE:$VERSION"
          helm push "dist/leafward-$VERSION.tgz" "$CHARTS"
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/* SHA256SUMS
