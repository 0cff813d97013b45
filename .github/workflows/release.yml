name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Compare the tag with Cargo.toml
        run: |
          version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
          if [[ $GITHUB_REF_NAME != "v$version" ]]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but Cargo.toml has version $version."
            exit 1
          fi

  check:
    needs: version
    uses: ./.github/workflows/check.yml

  build:
    needs: version
    runs-on: ubuntu-24.04
    # The programs need the glibc that they are built with, and Debian 12 has an older one than the runner.
    container: rust:1.95-bookworm
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Install protoc and maturin
        run: |
          apt-get update
          apt-get install --yes libprotobuf-dev protobuf-compiler python3-venv
          python3 -m venv /tmp/maturin
          /tmp/maturin/bin/pip install --constraint python/tests/requirements.txt maturin
      - name: Build the wheel
        run: |
          /tmp/maturin/bin/maturin build --release --features programs,etcd --out dist
          test -z "$(find dist -name '*.whl' -size +100000000c)"
      - name: Run a job from the wheel
        run: |
          python3 -m venv /tmp/clean
          /tmp/clean/bin/pip install dist/*.whl
          cp -r examples/crops /tmp/crops
          cd /tmp/crops
          /tmp/clean/bin/python -c "
          import thresher
          thresher.submit('job.toml')
          assert thresher.query('job.toml', 'SELECT * FROM county_rollup').num_rows == 8"
      - name: Pack the same programs without Python
        run: |
          tar --create --gzip --file "dist/thresher-$GITHUB_REF_NAME-$(uname -m)-linux.tar.gz" \
            LICENSE --directory /tmp/clean/bin coordinator thresher worker
          cd dist
          sha256sum thresher-* >SHA256SUMS
      - uses: actions/upload-artifact@v6
        with:
          name: dist
          path: dist
          if-no-files-found: error

  image:
    needs: [check, build]
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Build, try and push the image
        env:
          TOKEN: ${{ github.token }}
        run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}
          docker build --file deploy/Dockerfile --tag "$image" .
          docker run --rm --entrypoint coordinator "$image" --version
          docker run --rm --entrypoint worker "$image" --version
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$image"

  publish:
    needs: image
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: dist
          path: dist
      - name: Create the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes
