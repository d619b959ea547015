"""Stands between the tester and the proxy, and answers whether a session waits for a lock.

The tester asks that by process id, and the proxy's ids name no process. So the relay notes the name
that each session gives itself, and asks the coordinator's server about the connection of that name.
"""

import socket
import socketserver
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

WAIT_QUERY = b"isolationtester_waiting\0"
CANCEL_REQUEST = struct.pack("!I", 80877102)
BOOLEAN_COLUMN = struct.pack("!H2sIHIhih", 1, b"b", 0, 0, 16, 1, -1, 0)


def message(tag: bytes, body: bytes = b"") -> bytes:
    return tag + struct.pack("!I", len(body) + 4) + body


def messages(stream: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    while len(head := stream.read(5)) == 5:
        yield head[:1], stream.read(int.from_bytes(head[1:]) - 4)


def first_parameter(bind: bytes) -> bytes:
    rest = bind.split(b"\0", 2)[2]
    start = 2 + 2 * int.from_bytes(rest[:2]) + 2
    return rest[start + 4 : start + 4 + int.from_bytes(rest[start : start + 4])]


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, proxy: tuple[str, int], is_waiting: Callable[[str], bool]) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        self.proxy, self.is_waiting = proxy, is_waiting
        self.names: dict[int, str] = {}


class Connection(socketserver.StreamRequestHandler):
    server: Relay
    disable_nagle_algorithm = True
    pid = 0

    def handle(self) -> None:
        length = self.rfile.read(4)
        startup = self.rfile.read(int.from_bytes(length) - 4)
        with socket.create_connection(self.server.proxy) as proxy, suppress(OSError):
            proxy.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            proxy.sendall(length + startup)
            if startup.startswith(CANCEL_REQUEST):
                proxy.recv(1)
                return
            threading.Thread(target=self.pass_replies, args=[proxy], daemon=True).start()
            self.pass_requests(proxy)
            proxy.shutdown(socket.SHUT_RDWR)

    def pass_replies(self, proxy: socket.socket) -> None:
        with suppress(OSError), proxy.makefile("rb") as replies:
            for tag, body in messages(replies):
                if tag == b"K":
                    self.pid = int.from_bytes(body[:4])
                self.request.sendall(message(tag, body))
            self.request.shutdown(socket.SHUT_RDWR)

    def pass_requests(self, proxy: socket.socket) -> None:
        # The relay's own reply, which is sent at the next Sync.
        reply = b""
        with self.request.makefile("rb") as requests:
            for tag, body in messages(requests):
                if tag == b"P" and body.startswith(WAIT_QUERY):
                    reply = message(b"1")
                elif tag == b"B" and body.startswith(b"\0" + WAIT_QUERY):
                    waits = self.server.is_waiting(self.server.names[int(first_parameter(body))])
                    row = struct.pack("!HI", 1, 1) + (b"t" if waits else b"f")
                    reply = message(b"2") + message(b"T", BOOLEAN_COLUMN) + message(b"D", row)
                    reply += message(b"C", b"SELECT 1\0")
                elif not reply:
                    if tag == b"B":
                        self.server.names.setdefault(self.pid, first_parameter(body).decode())
                    proxy.sendall(message(tag, body))
                elif tag == b"S":
                    self.request.sendall(reply + message(b"Z", b"I"))
                    reply = b""


@contextmanager
def relay(proxy: tuple[str, int], is_waiting: Callable[[str], bool]) -> Iterator[int]:
    """Yields the port to connect to. `is_waiting` is given the name of a session."""
    with Relay(proxy, is_waiting) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
