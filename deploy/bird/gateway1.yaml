# Gateway 1, at 192.0.2.11. See docs/guides/high-availability.md.
tunnels:
  far:
    remote: 203.0.113.7
    psk: { file: gateway1.psk }
    interface: { name: far, address: 169.254.1.2/30, guard: [10.2.0.0/16] }
