# Build from the root of the repository: docker build -f deploy/Dockerfile -t tallyline .

# Any image with cargo, a C compiler and a static C library will do.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY proto proto
COPY crates crates
COPY deploy/build-static.sh ./
# More arguments for `cargo build`, such as `--config profile.release.opt-level=0` for a quick, slow binary.
ARG CARGO_ARGS=
RUN ./build-static.sh --target-dir /tmp/target $CARGO_ARGS \
    && mkdir -p /out/data /out/tokens/admin /out/tokens/link /out/tokens/client /out/tokens/store \
    && mv /tmp/target/release/tallyline /out/ \
    && rm -r /tmp/target

FROM scratch
COPY --from=build /out/tallyline /usr/local/bin/tallyline
# A new volume takes its owner from the folder that it is mounted on, so nothing has to start as root.
COPY --from=build --chown=65532:65532 /out/data /data
COPY --from=build --chown=65532:65532 /out/tokens /tokens
USER 65532:65532
WORKDIR /data
ENTRYPOINT ["tallyline"]
CMD ["--help"]
