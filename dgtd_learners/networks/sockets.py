"""Packets between sites over ZeroMQ with CURVE: private and authentic, but they may be lost."""

import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from dgtd_learners.networks.wire import LARGEST_PACKET

_QUEUED = 128  # packets a socket
_STALLED_MS = 5000
_FLUSH_MS = 500
_REDIAL_SECONDS = 3.0


class Site(NamedTuple):
    """One owner, as the team's file lists it. The key is in Z85."""

    name: str
    host: str
    port: int
    public_key: str


class Sockets:
    """Listens at one site's address for the listed keys alone, and dials its neighbours."""

    def __init__(
        self, sites: Sequence[Site], rank: int, secret_key: bytes, neighbours: Iterable[int]
    ) -> None:
        self._rank_of = {site.public_key: i for i, site in enumerate(sites) if i != rank}
        self._context = zmq.Context()
        self._gate = ThreadAuthenticator(self._context)
        self._gate.start()
        self._gate.configure_curve_callback(credentials_provider=self)
        self._outgoing: dict[int, zmq.Socket] = {}
        self._sites, self._open_at = sites, dict.fromkeys(neighbours, time.monotonic())
        own = sites[rank]
        try:
            self._incoming = self._socket(zmq.PULL, own, secret_key)
            self._incoming.curve_server = True
            self._bind(own)
            for other in self._open_at:
                self._outgoing[other] = line = self._socket(zmq.PUSH, sites[other], secret_key)
                line.curve_publickey = own.public_key.encode()
                line.curve_serverkey = sites[other].public_key.encode()
                line.heartbeat_ivl, line.heartbeat_timeout = _STALLED_MS // 5, _STALLED_MS
                line.immediate = True  # nothing piles up for a site that is away
                line.connect(_endpoint(sites[other].host, sites[other].port))
        except BaseException:
            self.close()
            raise

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a key gets in. The authenticator calls this."""
        return key.decode() in self._rank_of

    def send(self, rank: int, packet: bytes) -> None:
        """Send if the line is open, and drop the packet otherwise."""
        line, site = self._outgoing[rank], self._sites[rank]
        try:
            line.send(packet, zmq.NOBLOCK)
        except zmq.Again:
            if time.monotonic() < self._open_at[rank] + _REDIAL_SECONDS:
                return
            # libzmq dials again after a broken line, but not after a garbled or refused handshake.
            with suppress(zmq.ZMQError):
                line.disconnect(_endpoint(site.host, site.port))
            line.connect(_endpoint(site.host, site.port))
        self._open_at[rank] = time.monotonic()

    def receive(self, seconds: float) -> Iterator[tuple[int, bytes]]:
        """(sender, packet) for what has come, or comes first within `seconds`."""
        for count in range(_QUEUED):
            if not self._incoming.poll(0 if count else int(1000 * seconds)):
                return
            frame, *others = self._incoming.recv_multipart(copy=False)
            if not others:
                yield self._rank_of[str(frame.get("User-Id"))], frame.bytes

    def close(self) -> None:
        """Let the last packets go, and free the address."""
        self._gate.stop()
        self._context.destroy(_FLUSH_MS)

    def _socket(self, kind: int, site: Site, secret_key: bytes) -> zmq.Socket:
        line = self._context.socket(kind)
        line.curve_secretkey, line.ipv6 = secret_key, ":" in site.host
        line.maxmsgsize, line.handshake_ivl = LARGEST_PACKET, _STALLED_MS
        # libzmq 4.3 aborts if a heartbeat fails while the queue of arrivals is full. So that has no
        # limit, and the senders' window keeps it short.
        line.sndhwm, line.rcvhwm, line.linger = _QUEUED, 0, 0
        return line

    def _bind(self, site: Site) -> None:
        try:
            host = site.host if ":" in site.host else socket.gethostbyname(site.host)
            self._incoming.bind(_endpoint(host, site.port))
        except (OSError, zmq.ZMQError) as error:
            raise OSError(
                f"{site.name} cannot listen at {site.host}:{site.port} ({error.strerror}); it must "
                "be an address of this computer that no other process uses"
            ) from error


def _endpoint(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
