"""A serial port, through pyserial."""

import errno
import os
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event

import serial

from linestream.drivers.links.link import POLL_SECONDS, Link

# A vanished port raises any of these; SerialException is an OSError, and termios.error is not.
_FAILURES = (OSError, termios.error, ValueError)
_RFC2217_POLL = 0.01
_ADVICE = {
    errno.ENOENT: "no such port; is the instrument plugged in?",
    errno.EACCES: "permission denied; add the user to the port's group, often dialout",
    errno.EBUSY: "busy; another program, such as ModemManager, has the port",
    errno.EAGAIN: "busy; another program has locked the port",
}


class SerialLink(Link):
    """8N1 without flow control. `port` is a path, relative to `base`, or a pyserial URL such as socket://host:port."""

    def __init__(self, port: str, base: Path, baud: int, timeout: float, cancelled: Event) -> None:
        super().__init__(port if "://" in port else str(base / port), timeout, cancelled, baud)
        # pyserial's RFC 2217 port refuses a write timeout, though its socket has one, and negotiates with the server
        # at each change of the read timeout.
        self._is_rfc2217 = self.name.lower().startswith("rfc2217://")
        read, write = (_RFC2217_POLL, None) if self._is_rfc2217 else (0, timeout)
        with self._translated():
            self._port = serial.serial_for_url(self.name, baud, timeout=read, write_timeout=write, exclusive=True)

    def set_baud(self, baud: int) -> None:
        with self._translated():
            self._port.baudrate = self.baud = baud

    def write(self, data: bytes) -> None:
        with self._translated():
            self._port.write(data)

    def close(self) -> None:
        if not self._is_rfc2217:
            with suppress(*_FAILURES):
                self._port.reset_output_buffer()  # else the kernel may wait 30 s for unsent bytes
        # pyserial leaves a serial server's socket open if the server has reset the connection.
        connection = getattr(self._port, "_socket", None)
        with suppress(*_FAILURES):
            self._port.close()
        if connection is not None:
            connection.close()

    def _receive(self, seconds: float) -> bytes:
        with self._translated():
            if not self._is_rfc2217 and (timeout := min(seconds, POLL_SECONDS)) != self._port.timeout:
                self._port.timeout = timeout
            return self._port.read(max(self._port.in_waiting, 1))

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            number = error.args[0] if error.args and isinstance(error.args[0], int) else None
            cause = _ADVICE.get(number, os.strerror(number)) if number else error
            cause = "the port has gone; was it unplugged?" if "returned no data" in str(error) else cause
            raise self.failure(f"{cause}") from None
