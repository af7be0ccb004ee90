# The two images must be of one Debian release, because the binary uses the system's C library and OpenSSL.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends libssl-dev pkg-config
ARG CARGO_BUILD_JOBS=default
ENV OPENSSL_NO_VENDOR=1
WORKDIR /source
# An empty program builds the dependencies, into a layer that outlives changes to hooklog's own code.
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
RUN mkdir -p src benches/speed \
    && echo 'fn main() {}' | tee src/main.rs >benches/speed/main.rs \
    && cargo build --release --locked
COPY . .
# Cargo goes by the times of files, and the copied ones are older than the empty program.
RUN touch src/main.rs && cargo build --release --locked && strip target/release/hooklog

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 \
    && rm -r /var/lib/apt/lists/* \
    && groupadd --gid 10001 hooklog \
    && useradd --uid 10001 --gid 10001 --home-dir /data hooklog \
    && install -d -o hooklog -g hooklog -m 700 /data
COPY --from=build /source/target/release/hooklog /usr/local/bin/
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV HOOKLOG_LISTEN=0.0.0.0:8080 HOOKLOG_DATA_DIR=/data
WORKDIR /data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m \
    CMD curl --fail --silent --show-error --noproxy '*' "http://127.0.0.1:${HOOKLOG_LISTEN##*:}/readyz"
ENTRYPOINT ["hooklog"]
CMD ["serve"]
