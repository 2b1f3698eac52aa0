FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --workspace

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/reweave /source/target/release/reweave-agent \
    /source/target/release/reweave-operator /usr/local/bin/
USER 65532:65532
CMD ["reweave", "--help"]
