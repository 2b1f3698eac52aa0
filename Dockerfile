FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN RUSTC_WORKSPACE_WRAPPER=/source/.ci/link-statically cargo build --release --locked --workspace \
    && .ci/lay-out-image target/release /files

# `--build-context files=DIR` takes these from DIR instead, and pulls nothing.
FROM scratch AS files
COPY --from=build /files /

FROM scratch
COPY --from=files / /
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["reweave", "--help"]
