"""A relay on loopback in front of a scheduler, whose connections can be cut."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

LOOPBACK = "127.0.0.1"


class Relay:
    def __init__(self, scheduler: str) -> None:
        self.bytes_sent = 0
        self._port = int(scheduler.rpartition(":")[2])
        self._listener = socket.create_server((LOOPBACK, 0))
        self.address = f"tcp://{LOOPBACK}:{self._listener.getsockname()[1]}"
        self._ends: set[socket.socket] = set()
        self._is_down = False
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        _shut(self._listener)
        self._listener.close()
        self.cut()

    def cut(self) -> None:
        for end in self._ends.copy():
            _shut(end)

    @contextmanager
    def down(self) -> Iterator[None]:
        """Meanwhile every new connection is dropped too."""
        self._is_down = True
        self.cut()
        try:
            yield
        finally:
            self._is_down = False

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection((LOOPBACK, self._port)) as far:
            self._ends |= {near, far}
            if not self._is_down:
                back = threading.Thread(target=self._copy, args=(far, near, False), daemon=True)
                back.start()
                self._copy(near, far, True)
                back.join()
            self._ends -= {near, far}

    def _copy(self, source: socket.socket, target: socket.socket, is_counted: bool) -> None:
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**16):
                self.bytes_sent += len(data) * is_counted
                target.sendall(data)
        _shut(source)
        _shut(target)


def _shut(end: socket.socket) -> None:
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
