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
AHEAD_BYTES = 6_000_000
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
    return sender, os.open(flow['file'], os.O_RDONLY), os.path.getsize(flow['file'])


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
            sender, file, length = flows[turn % len(flows)]
            # The kernel passes the file's pages on. A copy would take a third of a core.
            os.sendfile(sender.fileno(), file, 0, length)
            sent += plan['countedBytes']
            turn += 1
        time.sleep(0.001)
    return {'bytes': moved() - first, 'seconds': time.monotonic() - start}


feed(plan['warmUpSeconds'])
print(json.dumps(feed(plan['seconds'])))
