# Both programs, with etcd support. From the repository root:
#   docker build --file deploy/Dockerfile --tag thresher:0.2.0 .

FROM rust:1.95-bookworm AS build
# Debian drops a package's old versions, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libprotobuf-dev protobuf-compiler \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --features etcd --package thresher-coordinator --package thresher-worker \
    && install -D --target-directory /programs target/release/coordinator target/release/thresher target/release/worker

FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --home-dir /work --no-log-init thresher
COPY --from=build /programs/ /usr/local/bin/
COPY LICENSE /usr/share/doc/thresher/
# A number, because Kubernetes cannot verify that a name is not root.
USER 10001:10001
WORKDIR /work
EXPOSE 8080 9464 50050 50051
CMD ["coordinator", "--help"]
