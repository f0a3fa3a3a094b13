"""A VISA resource, through PyVISA. Only the address in the config is ever opened."""

import logging
import select
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from threading import Event
from typing import Any

import pyvisa
from pyvisa.constants import ResourceAttribute, SerialTermination, StatusCode
from pyvisa.resources import USBInstrument
from pyvisa.rname import InvalidResourceName, parse_resource_name

from linestream.drivers.driver import InstrumentError
from linestream.drivers.links.link import POLL_SECONDS, Link

_CHUNK = 65536
# The Rigol DS1000Z and DS1000Z-E do not end a USB transfer that fills its last packet, and pyvisa-py then waits in
# vain. So each read asks for less than one packet holds after USBTMC's header, in whole words.
_ONE_PACKET_IDS = ((0x1AB1, 0x04CE), (0x1AB1, 0x0517))
_ONE_PACKET = 64 - 12 - 4
_ONE_PACKET_BAUD = 10 * _ONE_PACKET * 500  # as slow as a serial line, at 500 round trips a second


def check_resource(name: str, key: str = "resource") -> None:
    try:
        kind = parse_resource_name(name).resource_class
    except InvalidResourceName:
        kind = ""
    if kind not in ("INSTR", "SOCKET"):
        raise ValueError(f"{key}: {name!r} is not a VISA address such as TCPIP::192.0.2.7::5025::SOCKET")
    if name.lower().startswith("asrlrfc2217://"):  # pyvisa-py sets a write timeout, which pyserial refuses
        raise ValueError(f"{key}: VISA cannot use RFC 2217; give the serial server's raw port as a SOCKET resource")


class VisaLink(Link):
    """Sockets and serial ports are byte streams, and are read in slices. VXI-11, USB and GPIB carry whole messages.

    PyVISA's own terminators are off: it loses what it has read at a timeout, and is slow on binary data with LFs.
    """

    def __init__(self, name: str, backend: str, baud: int, timeout: float, cancelled: Event) -> None:
        parsed = parse_resource_name(name)
        self.is_serial, self.is_socket = parsed.interface_type == "ASRL", parsed.resource_class == "SOCKET"
        super().__init__(name, timeout, cancelled, baud if self.is_serial else None)
        self._chunk = _CHUNK
        if parsed.interface_type == "USB" and backend == "@py" and not find_spec("usb"):
            raise InstrumentError(f"{name}: USB needs pyusb; install the extra `usb`")
        with self._translated():
            # The manager is shared by the whole process, and so is never closed.
            self._resource: Any = pyvisa.ResourceManager(backend).open_resource(name, open_timeout=int(timeout * 1e3))
        try:
            with self._translated():
                self._prepare()
        except InstrumentError:
            self.close()
            raise

    def _prepare(self) -> None:
        resource = self._resource
        resource.set_visa_attribute(ResourceAttribute.termchar_enabled, False)
        if self.is_serial:
            resource.baud_rate = self.baud
            resource.end_input = SerialTermination.none
        if self.is_socket:
            resource.set_visa_attribute(ResourceAttribute.suppress_end_enabled, False)
        if self._needs_single_packets():
            self._chunk, self.baud = _ONE_PACKET, _ONE_PACKET_BAUD
        # pyvisa-py cannot set TCP_NODELAY, and spins on a closed socket, so its socket is used where it shows.
        session = getattr(resource.visalib, "sessions", {}).get(resource.session)
        interface = getattr(session, "interface", None)
        self._socket = interface if isinstance(interface, socket.socket) else None
        if self._socket is not None:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _needs_single_packets(self) -> bool:
        resource = self._resource
        is_usb_by_pyvisa_py = isinstance(resource, USBInstrument) and hasattr(resource.visalib, "sessions")
        return is_usb_by_pyvisa_py and (resource.manufacturer_id, resource.model_code) in _ONE_PACKET_IDS

    def write(self, data: bytes) -> None:
        with self._translated():
            self._resource.timeout = self.timeout * 1e3
            self._resource.write_raw(data)

    def write_secret(self, data: bytes) -> None:
        """PyVISA logs what it writes, at the debug level."""
        logger, mute = logging.getLogger("pyvisa"), logging.Filter("no logger has this name")
        logger.addFilter(mute)
        try:
            self.write(data)
        finally:
            logger.removeFilter(mute)

    def close(self) -> None:
        with suppress(Exception):
            self._resource.close()

    def _receive(self, seconds: float) -> bytes:
        with self._translated():
            if self._socket is not None:
                return self._receive_from_socket(self._socket, min(seconds, POLL_SECONDS))
            if self.is_serial:
                waiting = min(self._resource.bytes_in_buffer, 1024)
                return self._read(waiting, self.timeout) if waiting else self._read(1, min(seconds, POLL_SECONDS))
            return self._read(self._chunk, seconds) if seconds else b""

    def _receive_from_socket(self, connection: socket.socket, seconds: float) -> bytes:
        if not select.select([connection], [], [], seconds)[0]:
            return b""
        waiting = len(connection.recv(_CHUNK, socket.MSG_PEEK))
        if not waiting:
            raise ConnectionError("the instrument closed the connection")
        # pyvisa-py takes 4096 bytes at a time, and would keep any excess where `select` cannot see it.
        return self._read(waiting - waiting % 4096 or waiting, self.timeout)

    def _read(self, count: int, seconds: float) -> bytes:
        resource = self._resource
        resource.timeout = max(seconds * 1e3, 1)
        try:
            with resource.ignore_warning(StatusCode.success_max_count_read, StatusCode.success_device_not_present):
                return bytes(resource.visalib.read(resource.session, count)[0])
        except pyvisa.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
        return b""

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyvisa-py raises even plain Exception
            cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__
            raise self.failure(f"{cause}") from None
