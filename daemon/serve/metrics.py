"""Binds the HTTP server of the optional Prometheus endpoint."""

import socket
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.util import find_spec
from socketserver import TCPServer
from typing import Any

from linestream.daemon.config.schema import MetricsTable
from linestream.protocol.addresses import host_and_port
from linestream.protocol.sockets import StartError


class _Server(HTTPServer):
    """It serves one client at a time. That of prometheus-client gives each a thread, with no limit and no timeout."""

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), BaseHTTPRequestHandler)

    def server_bind(self) -> None:
        # HTTPServer would look its own name up, which takes long where there is no network.
        TCPServer.server_bind(self)
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, *_: Any) -> None:
        """A client that hangs up is not worth a traceback in the log."""


def metrics_server(settings: MetricsTable) -> HTTPServer:
    """Return a server that is bound, but not yet serving. Raises StartError."""
    if not find_spec("prometheus_client"):
        raise StartError("metrics: needs the package prometheus-client, which is linestream's extra `metrics`")
    host, port = host_and_port(f"tcp://{settings.listen}")
    try:
        return _Server(host.strip("[]").replace("*", "0.0.0.0"), port)
    except OSError as error:
        raise StartError(f"metrics.listen: cannot bind {settings.listen}: {error.strerror}") from None
