# Any Debian image with Node 20.19 or later, its headers and npm under /usr/local.
# Debian 13 has version 2.0 of Intel's library, which uses VAES on CPUs without AVX-512 too.
ARG BASE=node:24-trixie-slim

# Intel's library exists only for x86-64. Elsewhere the openssl producer does its work.
FROM ${BASE} AS runtime
RUN apt-get update \
  && apt-get install --yes --no-install-recommends iproute2 nftables \
    $(test "$(dpkg --print-architecture)" != amd64 || echo '?name(^libipsec-mb[0-9]+$)')

FROM runtime AS build
RUN apt-get update \
  && apt-get install --yes --no-install-recommends gcc libc6-dev \
    $(test "$(dpkg --print-architecture)" != amd64 || echo libipsec-mb-dev)
WORKDIR /source
COPY .npmrc package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build \
  && npm prune --omit=dev --omit=optional --ignore-scripts --no-audit --no-fund \
  && strip --strip-debug prebuilds/*/* \
  && mkdir /espgate \
  && mv dist espgate.schema.json node_modules package.json prebuilds /espgate \
  && find /espgate -type f \( -name '*.ts' -o -name '*.map' -o -name .tsbuildinfo \) -delete

FROM runtime AS trimmed
RUN rm -rf /usr/local/include /usr/local/lib/node_modules /opt/* /var/lib/apt/lists/* /var/cache/* \
  && find /usr/local/bin -mindepth 1 ! -name node -delete \
  && ln -s ../lib/espgate/dist/gateway/cli/main.js /usr/local/bin/espgate \
  && mkdir --mode=700 /run/espgate /var/lib/espgate

# Copied into a new image, because what a layer deletes still takes up room below it.
FROM scratch
COPY --from=trimmed / /
COPY --from=build /espgate /usr/local/lib/espgate
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
# The control socket needs a place to be when the root is read-only. `stack: userspace` uses /tmp.
VOLUME /run/espgate /tmp
EXPOSE 500/udp 4500/udp
# Healthy means that the gateway answers. A restart would not bring back a peer that is down.
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["espgate", "status"]
ENTRYPOINT ["espgate"]
CMD ["run"]
