"""probes.py FILE: sends marked packets from several nodes of a lab, and says where they turn up.

FILE is JSON: `nodes` maps names to process ids, `probes` lists the packets, `hosts` names the nodes
whose deliveries count, and `wire` is a node and the device whose incoming frames count.

Each line of standard input begins the next phase, and a packet carries the phase it was sent in.
Prints `phase N` as one begins, `round` after each turn through the probes, and
`seen PHASE PROBE PLACE` for the first such sighting in a phase.
"""
import ctypes
import errno
import json
import os
import re
import select
import socket
import struct
import sys
import time

ROUND_SECONDS = 0.06
BURSTS = 10
LONGEST_RUN_SECONDS = 1800
FIRST_FREE_PORT = 20_000
CLONE_NEWNET, ETH_P_ALL, IPV6_TRANSPARENT, TCP_FASTOPEN_NO_COOKIE = 0x40000000, 3, 75, 34
PROTOCOLS = {
    socket.AF_INET: {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47},
    socket.AF_INET6: {"icmp": 58, "tcp": 6, "udp": 17, "gre": 47},
}
# How a kernel says that a guard or a route has refused a packet, or that a SYN is on its way.
EXPECTED = {
    *(errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENETUNREACH, errno.EHOSTUNREACH),
    *(errno.ENETDOWN, errno.ENOBUFS, errno.ECONNREFUSED, errno.EINPROGRESS),
}
MARK = re.compile(rb"<probe (\d+ \d+)>")

with open(sys.argv[1], encoding="utf-8") as file:
    plan = json.load(file)
libc = ctypes.CDLL(None, use_errno=True)
namespaces = {name: os.open(f"/proc/{pid}/ns/net", os.O_RDONLY) for name, pid in plan["nodes"].items()}


def open_socket(node, *args):
    if libc.setns(namespaces[node], CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), f"cannot enter {node}")
    opened = socket.socket(*args)
    opened.setblocking(False)
    return opened


def echo_request(family, identifier, text):
    kind = bytes([8 if family == socket.AF_INET else 128, 0])
    body = identifier.to_bytes(2, "big") + bytes(2) + text + bytes(len(text) % 2)
    return kind + (-int.from_bytes(kind + body, "big") % 0xFFFF).to_bytes(2, "big") + body


def send(probe, text, free_port):
    """Sends through an ordinary socket, so that the packet is routed by its ports too."""
    family = socket.AF_INET6 if ":" in probe["source"] else socket.AF_INET
    protocol = probe["protocol"]
    kind = {"udp": socket.SOCK_DGRAM, "tcp": socket.SOCK_STREAM}.get(protocol, socket.SOCK_RAW)
    ports = [probe.get(key, free_port) for key in ("sourcePort", "destinationPort")]
    if kind == socket.SOCK_RAW:
        ports = [0, 0]
    with open_socket(probe["node"], family, kind, PROTOCOLS[family][protocol]) as sender:
        if family == socket.AF_INET:
            sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        else:
            sender.setsockopt(socket.IPPROTO_IPV6, IPV6_TRANSPARENT, 1)
        if "device" in probe:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, probe["device"].encode())
        # A SYN that crosses the peer's opens a connection, which must not keep the port.
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sender.bind((probe["source"], ports[0]))
        flags = 0
        if protocol == "tcp":  # Puts the text into the SYN.
            sender.setsockopt(socket.SOL_TCP, TCP_FASTOPEN_NO_COOKIE, 1)
            flags = socket.MSG_FASTOPEN
        elif protocol == "icmp":
            text = echo_request(family, free_port, text)
        elif protocol == "gre":
            text = bytes(4) + text
        try:
            sender.sendto(text, flags, (probe["destination"], ports[1]))
        except OSError as error:
            if error.errno not in EXPECTED:
                raise


def listen():
    """A raw socket gets what has passed its host's firewall, whether or not a port is open."""
    found = {
        open_socket(node, family, socket.SOCK_RAW, number): node
        for node in plan["hosts"]
        for family, numbers in PROTOCOLS.items()
        for number in numbers.values()
    }
    node, device = plan["wire"]
    wire = open_socket(node, socket.AF_PACKET, socket.SOCK_RAW, 0)
    wire.bind((device, ETH_P_ALL))
    return {**found, wire: "wire"}


def drain(listener):
    while True:
        try:
            packet, origin = listener.recvfrom(65536)
        except BlockingIOError:
            return
        if places[listener] == "wire" and origin[2] == socket.PACKET_OUTGOING:
            continue
        for mark in MARK.findall(packet):
            line = f"seen {mark.decode()} {places[listener]}"
            if line not in reported:
                reported.add(line)
                print(line)


places = listen()
reported = set()
phase = 0
probes = list(enumerate(plan["probes"]))
for turn in range(int(LONGEST_RUN_SECONDS / ROUND_SECONDS) * BURSTS):
    # In bursts, so that a short gap in the guard meets some packet, and no listener overflows.
    for number, each in probes[turn % BURSTS :: BURSTS]:
        send(each, b"<probe %d %d>" % (phase, number), FIRST_FREE_PORT + phase)
    time.sleep(ROUND_SECONDS / BURSTS)
    ready = select.select([*places, sys.stdin], [], [], 0)[0]
    for each in places.keys() & ready:
        drain(each)
    if turn % BURSTS == BURSTS - 1:
        print("round")
    if sys.stdin in ready:
        if not sys.stdin.readline():
            break
        phase += 1
        reported.clear()
        print("phase", phase)
    sys.stdout.flush()
