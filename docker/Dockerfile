# One image for agents and proxies. Build it from the root of the checkout; see docs/docker.md.
ARG BASE_IMAGE=debian:bookworm-slim
ARG BUILD_IMAGE=rust:1.95-bookworm

FROM ${BUILD_IMAGE} AS build
# A pgbft in the context that is already built, or nothing to build one.
ARG BINARY=
WORKDIR /source
COPY . .
RUN if [ -n "$BINARY" ]; then install -D "$BINARY" /built/bin/pgbft; \
    else cargo install --locked --path cli --root /built; fi

FROM ${BASE_IMAGE}
# The base may bring a PostgreSQL of its own. Debian's would otherwise make a server that nothing uses.
RUN packages=tini \
    && { ls /usr/lib/postgresql/*/bin/postgres 2>/dev/null || packages="$packages postgresql"; } \
    && mkdir -p /etc/postgresql-common/createcluster.d \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/pgbft.conf \
    && apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && useradd --uid 6432 --user-group --home-dir /var/lib/pgbft --no-create-home pgbft \
    && install -d -o pgbft -g pgbft -m 700 /var/lib/pgbft /var/lib/pgbft-entries
COPY --from=build /built/bin/pgbft /usr/local/bin/pgbft
COPY docker/compose-host /usr/local/bin/compose-host

USER 6432:6432
WORKDIR /var/lib/pgbft
ENV LANG=C.UTF-8 PGBFT_METRICS_LISTEN=127.0.0.1:9433
VOLUME /var/lib/pgbft
EXPOSE 6432 6433 6434
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["pgbft", "health", "--ready"]
ENTRYPOINT ["tini", "--"]
CMD ["pgbft", "agent"]
