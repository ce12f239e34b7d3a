# The same file, and the same branch.psk, on both machines. See docs/guides/high-availability.md.
tunnels:
  branch:
    # The shared outside address. The machine that lacks it waits, with its guard up.
    local: 192.0.2.1
    remote: 203.0.113.7
    local_subnets: [10.1.0.0/24]
    remote_subnets: [10.2.0.0/24]
    psk: { file: branch.psk }
