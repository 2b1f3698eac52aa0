FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN RUSTC_WORKSPACE_WRAPPER=/source/.ci/link-statically cargo build --release --locked --workspace \
    && cp /etc/ssl/certs/ca-certificates.crt target/release/

# `--build-context programs=DIR` takes these from DIR instead, and pulls nothing.
FROM scratch AS programs
COPY --from=build /source/target/release/reweave /source/target/release/reweave-agent \
    /source/target/release/reweave-operator /source/target/release/ca-certificates.crt /

FROM scratch
COPY --from=programs reweave reweave-agent reweave-operator /usr/local/bin/
# For backups to other stores, and for issuers of tokens.
COPY --from=programs ca-certificates.crt /etc/ssl/certs/
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["reweave", "--help"]
