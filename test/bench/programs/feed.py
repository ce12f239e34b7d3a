"""Keeps a gateway fed with large UDP sends, and never far ahead of it, so that little CPU is wasted.

usage: feed.py PLAN     prints the bytes that the gateway moved, and the seconds that took

PLAN is JSON. Its `counter` is the path of a device's count of bytes, which each send raises by
about `countedBytes`. Each of its `flows` sends a `file` in datagrams of `segmentBytes`.
"""
import json
import os
import socket
import sys
import time

UDP_SEGMENT = 103
AHEAD_BYTES = 4_000_000
# After this long without progress, what is outstanding counts as dropped.
STALL_SECONDS = 0.05

plan = json.loads(sys.argv[1])
counter = os.open(plan['counter'], os.O_RDONLY)


def moved():
    return int(os.pread(counter, 32, 0))


def open_flow(flow):
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, plan['segmentBytes'])
    sender.bind(tuple(flow['from']))
    sender.connect(tuple(flow['to']))
    with open(flow['file'], 'rb') as file:
        return sender, file.read()


flows = [open_flow(flow) for flow in plan['flows']]
turn = 0


def feed(seconds):
    global turn
    start = progressed = time.monotonic()
    first = last = sent = moved()
    while (now := time.monotonic()) < start + seconds:
        done = moved()
        if done != last:
            last, progressed = done, now
        elif now > progressed + STALL_SECONDS:
            sent, progressed = done, now
        while sent - done < AHEAD_BYTES:
            sender, payload = flows[turn % len(flows)]
            sender.send(payload)
            sent += plan['countedBytes']
            turn += 1
        time.sleep(0.001)
    return {'bytes': moved() - first, 'seconds': time.monotonic() - start}


feed(plan['warmUpSeconds'])
print(json.dumps(feed(plan['seconds'])))
