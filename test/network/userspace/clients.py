"""clients.py COMMAND ARGUMENT...: clients that owe nothing to our code. Each prints what it saw."""
import hashlib
import os
import resource
import socket
import struct
import sys
import threading

socket.setdefaulttimeout(30)


def udp(host, port, *sizes):
    """Whether a datagram of each size comes back."""
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.connect((host, int(port)))
        for size in sizes:
            data = os.urandom(int(size))
            client.send(data)
            try:
                print(client.recv(65535) == data)
            except ConnectionRefusedError:
                print("refused")


def socks_udp(name):
    """The answer to a datagram through the proxy, and what becomes of one after the association."""
    control = socket.create_connection(("127.0.0.1", 1080))
    control.sendall(b"\5\1\0" + b"\5\3\0\1" + bytes(6))
    reply = control.makefile("rb").read(12)
    client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    client.connect((socket.inet_ntoa(reply[6:10]), struct.unpack("!H", reply[10:])[0]))
    header = b"\0\0\0\3" + bytes([len(name)]) + name.encode() + struct.pack("!H", 7000)
    client.send(header + b"hello")
    print(client.recv(65535).hex())
    control.shutdown(socket.SHUT_WR)
    while control.recv(1):
        pass
    client.settimeout(0.2)
    for _ in range(100):
        try:
            client.send(header + b"late")
            client.recv(65535)
        except ConnectionRefusedError:
            return print("closed")
        except TimeoutError:
            pass


def echo(host, port, least):
    """Sends at least so many bytes, and on until standard input ends. Then compares the echo."""
    client = socket.create_connection((host, int(port)))
    sent, received = hashlib.sha256(), hashlib.sha256()
    waiter = threading.Thread(target=sys.stdin.read)

    def send():
        count = 0
        while count < int(least) or waiter.is_alive():
            data = os.urandom(1 << 16)
            sent.update(data)
            client.sendall(data)
            count += len(data)
        client.shutdown(socket.SHUT_WR)

    waiter.start()
    threading.Thread(target=send).start()
    received.update(client.recv(1))
    print("flowing", flush=True)
    while data := client.recv(1 << 20):
        received.update(data)
    print("same" if sent.digest() == received.digest() else "different")


def flood(host, port):
    """How many bytes are taken before the sender is made to wait."""
    client = socket.create_connection((host, int(port)), timeout=1)
    count = 0
    try:
        while count < 1 << 28:
            count += client.send(bytes(1 << 16))
    except TimeoutError:
        pass
    print(count)


def hold(host, port, count):
    """Opens so many connections, and has each echo something twice while all are open."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    clients = [socket.create_connection((host, int(port))) for _ in range(int(count))]
    for _ in range(2):
        for client in clients:
            client.sendall(bytes(1000))
        for client in clients:
            assert len(client.makefile("rb").read(1000)) == 1000


globals()[sys.argv[1]](*sys.argv[2:])
