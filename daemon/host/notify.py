"""Speaks systemd's notification protocol (sd_notify). Without NOTIFY_SOCKET it does nothing."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


class Notifier:
    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + path[1:] if path.startswith("@") else path
        period = os.environ.get("WATCHDOG_USEC", "")
        watched = period.isdigit() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_interval = min(1.0, int(period) / 4e6) if watched else 1.0
        self._next_feed = 0.0
        self._complained = False

    def send(self, **fields: object) -> None:
        if not self._address:
            return
        # A line break in a value would start a command of its own.
        text = "".join(f"{key}={' '.join(str(value).split())[:500]}\n" for key, value in fields.items())
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.setblocking(False)
                link.sendto(text.rstrip().encode(errors="replace"), self._address)
        except OSError as error:
            if not self._complained:
                log.warning("cannot notify the service manager: %s", error)
            self._complained = True

    def feed_watchdog(self) -> None:
        """Call often while all is alive; it sends no more than is needed."""
        if (now := time.monotonic()) >= self._next_feed:
            self._next_feed = now + self._feed_interval
            self.send(WATCHDOG=1)
