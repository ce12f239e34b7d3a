"""name-server.py ADDRESS FILE: answers DNS queries from FILE, which it reads anew for each.

FILE is JSON: an address for each name, or null, for a server that is silent.
"""
import ipaddress
import json
import socket
import struct
import sys

HEADER_BYTES = 12
RECORD_TYPES = {4: 1, 6: 28}

server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
server.bind((sys.argv[1], 53))
print("ready", flush=True)
while True:
    query, client = server.recvfrom(512)
    with open(sys.argv[2], encoding="utf-8") as file:
        names = json.load(file)
    if names is None:
        continue
    labels, at = [], HEADER_BYTES
    while query[at]:
        labels.append(query[at + 1 : at + 1 + query[at]].decode())
        at += 1 + query[at]
    (wanted,) = struct.unpack_from("!H", query, at + 1)
    record = b""
    if found := names.get(".".join(labels).lower()):
        address = ipaddress.ip_address(found)
        if wanted == RECORD_TYPES[address.version]:
            record = struct.pack("!HHHIH", 0xC000 | HEADER_BYTES, wanted, 1, 0, len(address.packed))
            record += address.packed
    header = query[:2] + struct.pack("!5H", 0x8180, 1, bool(record), 0, 0)
    server.sendto(header + query[HEADER_BYTES : at + 5] + record, client)
