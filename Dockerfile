FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && strip target/release/hooklog

FROM debian:bookworm-slim
RUN useradd --system --uid 10001 hooklog && install -d -o hooklog -m 700 /data
COPY --from=build /source/target/release/hooklog /usr/local/bin/
USER hooklog
ENV HOOKLOG_LISTEN=0.0.0.0:8080 HOOKLOG_DATA_DIR=/data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["hooklog"]
CMD ["serve"]
