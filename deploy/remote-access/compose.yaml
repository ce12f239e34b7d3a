# A server for phones and laptops. See docs/guides/remote-access.md.
services:
  vpn:
    image: espgate
    build: ../..
    restart: unless-stopped
    ports: ['500:500/udp', '4500:4500/udp']
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW, NET_BIND_SERVICE]
    security_opt: [no-new-privileges]
    devices: [/dev/net/tun]
    sysctls: { net.ipv4.ip_forward: 1 }
    volumes: ['state:/var/lib/espgate']
    # The first start makes RSA keys, which takes a slow machine a while.
    healthcheck: { test: [CMD, espgate, status], interval: 15s, timeout: 10s, start_period: 5m }
    environment:
      ESPGATE_SERVER: ${SERVER:?set SERVER to the name or address that devices will dial}
      ESPGATE_USERS: alice

volumes:
  state:
