"""Many UDP flows of numbered datagrams, as fast as they go, until standard input is closed.

usage: flows.py send ADDRESS | flows.py receive ADDRESS

The receiver prints a line after every few thousand: how many came, and how many of those came after
a later one of their flow, or twice.
"""
import json
import select
import socket
import struct
import sys
import time

PORT, FLOWS, SEGMENTS, SEGMENT_BYTES = 7002, 16, 40, 1200
UDP_SEGMENT, UDP_GRO = 103, 104
MOST_SECONDS = 240
role, address = sys.argv[1:]
end = time.monotonic() + MOST_SECONDS


def goes_on():
    return time.monotonic() < end and not select.select([sys.stdin], [], [], 0)[0]


def send():
    flows = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(FLOWS)]
    payload, number = bytearray(SEGMENTS * SEGMENT_BYTES), 1
    for flow in flows:
        flow.setsockopt(socket.SOL_UDP, UDP_SEGMENT, SEGMENT_BYTES)
    while goes_on():
        for index, flow in enumerate(flows):
            for segment in range(SEGMENTS):
                struct.pack_into('II', payload, segment * SEGMENT_BYTES, index, number + segment)
            flow.sendto(payload, (address, PORT))
        number += SEGMENTS


def receive():
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    receiver.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
    receiver.bind((address, PORT))
    print('listening', file=sys.stderr, flush=True)
    latest, received, late, reported = [0] * FLOWS, 0, 0, 0
    while time.monotonic() < end and sys.stdin not in select.select([receiver, sys.stdin], [], [])[0]:
        merged = receiver.recv(65536)
        for start in range(0, len(merged), SEGMENT_BYTES):
            index, number = struct.unpack_from('II', merged, start)
            late += number <= latest[index]
            latest[index] = max(number, latest[index])
            received += 1
        if received >= reported + 2000:
            reported = received
            print(json.dumps({'received': received, 'late': late}), flush=True)


send() if role == 'send' else receive()
