"""This TCP relay can go silent without closing its connections, as a failed network does."""

import socket
import threading
from contextlib import suppress

from testbed.stack import free_port


class TcpRelay:
    def __init__(self, to_port: int) -> None:
        self.port, self._to_port = free_port(), to_port
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets = {self._listener}
        self._connected = threading.Event()
        self._connected.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        self._connected.clear()

    def restore(self) -> None:
        self._connected.set()

    def close(self) -> None:
        self._hang_up(*self._sockets)
        self.restore()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket()
                self._sockets.update((near, far))
                if far.connect_ex(("127.0.0.1", self._to_port)):
                    self._hang_up(near, far)
                    continue
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self._connected.wait()
                sink.sendall(data)
        self._connected.wait()
        self._hang_up(source, sink)

    def _hang_up(self, *sockets: socket.socket) -> None:
        for one in sockets:
            self._sockets.discard(one)
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()
