"""The ceiling for a transfer: read, send trains of UDP packets, receive, write, and nothing else.

With no headers it cannot survive a loss, so the receiver acknowledges every 4 MiB and the sender
never has more in flight than the socket buffer holds.
"""

import socket
import sys

_PACKET, _TRAIN, _STRETCH, _AHEAD = 1436, 45, 64, 4
_UDP_SEGMENT, _UDP_GRO, _SO_RCVBUFFORCE = 103, 104, 33
_CHUNK = _PACKET * _TRAIN * _STRETCH


def send(path: str, size: int, group: tuple[str, int]) -> None:
    buffer = memoryview(bytearray(_PACKET * _TRAIN))
    with socket.socket(type=socket.SOCK_DGRAM) as sock, open(path, "rb", buffering=0) as file:
        sock.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _PACKET)
        sock.settimeout(10)
        in_flight = 0
        for _ in range(0, size, _CHUNK):
            for _ in range(_STRETCH):
                if got := file.readinto(buffer):
                    sock.sendto(buffer[:got], group)
            in_flight += 1
            if in_flight == _AHEAD:
                sock.recv(1)
                in_flight -= 1
        for _ in range(in_flight):
            sock.recv(1)


def receive(path: str, size: int, group: tuple[str, int]) -> None:
    buffer = memoryview(bytearray(1 << 16))
    with socket.socket(type=socket.SOCK_DGRAM) as sock, open(path, "wb", buffering=0) as file:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
        sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        sock.bind(group)
        membership = socket.inet_aton(group[0]) + bytes(4)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        print("ready", flush=True)
        done = 0
        while done < size:
            got, sender = sock.recvfrom_into(buffer)
            done += file.write(buffer[:got])
            if done % _CHUNK == 0 or done == size:
                sock.sendto(b"!", sender)


if __name__ == "__main__":
    role, file_name, file_size, address = sys.argv[1:]
    host, port = address.split(":")
    {"send": send, "receive": receive}[role](file_name, int(file_size), (host, int(port)))
