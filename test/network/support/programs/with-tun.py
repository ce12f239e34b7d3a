"""with-tun.py DEVICE COMMAND...: runs the command with that TUN device, without offloads, as descriptor 3."""
import fcntl
import os
import struct
import sys

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000

tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", sys.argv[1].encode(), IFF_TUN | IFF_NO_PI))
os.dup2(tun, 3)
os.set_inheritable(3, True)
os.execvp(sys.argv[2], sys.argv[2:])
