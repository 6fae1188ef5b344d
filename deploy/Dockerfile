# quota-service. Build from the repository's root:
#   docker build -f deploy/Dockerfile -t quota-service:0.1.0 .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --package quota-service

FROM debian:bookworm-slim
# For a Redis whose certificate comes from a public authority.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /src/target/release/quota-service /usr/local/bin/quota-service
COPY LICENSE /usr/share/doc/quota-service/LICENSE
USER 65532:65532
# The admin port stays on loopback unless QUOTA_SERVICE_ADMIN and a token are given.
ENV QUOTA_SERVICE_LISTEN=0.0.0.0:8081
EXPOSE 8081 8082
ENTRYPOINT ["/usr/local/bin/quota-service"]
