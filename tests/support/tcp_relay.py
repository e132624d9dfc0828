"""A line between sites on this computer that can be slow, faulty or cut."""

import queue
import socket
import threading
import time
from contextlib import suppress


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


class TcpRelay:
    """Forwards its own `port` of 127.0.0.1 to another of loopback, `delay` seconds late each way.

    `alter` is given all bytes on their way. It returns those to pass on, or None to cut the line.
    """

    def __init__(self, port, alter=bytes, delay=0.0, host="127.0.0.1"):
        self._target, self._alter, self._delay = (host, port), alter, delay
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        _in_background(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        with suppress(OSError), near, socket.create_connection(self._target) as far:
            back = _in_background(self._carry, far, near)
            self._carry(near, far)
            back.join()

    def _carry(self, source, target):
        under_way = queue.Queue()

        def read():
            with suppress(OSError):
                while (data := source.recv(2**16)) and (data := self._alter(data)) is not None:
                    under_way.put((time.monotonic() + self._delay, data))
            under_way.put(None)

        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _in_background(read)
        with suppress(OSError):
            for due, data in iter(under_way.get, None):
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
