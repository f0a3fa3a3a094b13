"""The bulk endpoints and the vendor requests of one USB device, through pyusb."""

import errno
import math
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event
from typing import Any

import usb.core
import usb.util

from linestream.drivers.driver import DamagedScanError, InstrumentError
from linestream.drivers.links.link import POLL_SECONDS, Link, NoReplyError

_ADVICE = {
    errno.EACCES: "permission denied; install linestream's udev rule, replug, and join the group dialout",
    errno.EBUSY: "busy; another program has claimed it",
    errno.ENODEV: "the device has gone; was it unplugged?",
}
_QUIET = 0.005
# A control transfer cannot be cancelled, so this bounds the time that stopping takes.
_MAX_CONTROL_SECONDS = 2.0
_VENDOR_OUT, _VENDOR_IN = 0x40, 0xC0


def usb_links(vendors: Container[int], simulated_bus: Path | None, timeout: float, cancelled: Event) -> list["UsbLink"]:
    """Return a link, not yet claimed, to each device of these vendors. Nothing is sent to any."""
    backend = None
    if simulated_bus is not None:
        from linestream.sim_instrument.links.usb_backend import SimulatedBus

        backend = SimulatedBus(simulated_bus)
    try:
        devices = list(usb.core.find(find_all=True, backend=backend))
    except usb.core.NoBackendError:
        raise InstrumentError("USB: libusb cannot be loaded; on Debian, apt install libusb-1.0-0") from None
    except usb.core.USBError as error:
        raise InstrumentError(f"USB: {error.strerror}") from None
    return [UsbLink(device, timeout, cancelled) for device in devices if device.idVendor in vendors]


class UsbLink(Link):
    """Interface 0 of a device. As a stream of bytes, it is the endpoints that were last written and read.

    Attributes:
        resets: whether `close` resets the device, which ends whatever it was doing. Only a claim turns this on.
    """

    def __init__(self, device: Any, timeout: float, cancelled: Event) -> None:
        super().__init__(f"USB {device.bus:03}:{device.address:03}", timeout, cancelled)
        self.device = device
        self.ids: tuple[int, int] = device.idVendor, device.idProduct
        self.resets = False
        self._packet_sizes: dict[int, int] = {}
        self._in = self._out = self._wanted = 0

    def claim(self) -> None:
        """Take the device. This fails, without disturbing it, if another program has the device."""
        with self._translated():
            usb.util.claim_interface(self.device, 0)
            self.resets = True
            endpoints = self.device.get_active_configuration()[0, 0]
            self._packet_sizes = {each.bEndpointAddress: each.wMaxPacketSize for each in endpoints}

    def release(self) -> None:
        """The next transfer claims the device again."""
        with self._translated():
            usb.util.release_interface(self.device, 0)

    def discard_input(self) -> None:
        """A device keeps a reply until it is read, even if the program that asked for it has died."""
        for endpoint, size in self._packet_sizes.items():
            if usb.util.endpoint_direction(endpoint) == usb.util.ENDPOINT_IN:
                self._in, self._wanted = endpoint, size
                self.drain(_QUIET)

    def bulk_out(self, endpoint: int, data: bytes) -> None:
        self._out = endpoint
        self.write(data)

    def bulk_in(self, endpoint: int, size: int, seconds: float) -> bytes:
        """Read one transfer of at most `size` bytes, which must begin within `seconds`.

        Only the first packet is awaited in slices, since a transfer that times out midway can lose data.
        """
        self._in, self._wanted = endpoint, min(size, self._packet_sizes.get(endpoint, size))
        if not self.wait(seconds):
            raise NoReplyError(f"{self.name}: no reply within {seconds:.3g} s")
        first = self.read(len(self._buffer))
        if len(first) < self._wanted or len(first) == size:
            return first
        if not (rest := self._transfer(size - len(first), self.timeout)):
            raise self.damage(f"the reply stopped {size - len(first)} bytes short")
        return first + rest

    def control_out(self, request: int, value: int = 0, index: int = 0, data: bytes = b"") -> None:
        self._control(_VENDOR_OUT, request, value, index, data)

    def control_in(self, request: int, size: int, value: int = 0) -> bytes:
        reply = bytes(self._control(_VENDOR_IN, request, value, 0, size))
        if len(reply) != size:
            raise self.failure(f"the reply to request {request:#04x} has {len(reply)} of {size} bytes")
        return reply

    def _control(self, kind: int, request: int, value: int, index: int, data_or_size: bytes | int) -> Any:
        seconds = min(self.timeout, _MAX_CONTROL_SECONDS)
        self._check_waiting()
        with self._translated(), suppress(usb.core.USBTimeoutError):
            return self.device.ctrl_transfer(kind, request, value, index, data_or_size, _milliseconds(seconds))
        self._check_waiting()
        raise NoReplyError(f"{self.name}: no reply to request {request:#04x} within {seconds:.3g} s")

    def write(self, data: bytes) -> None:
        with self._translated():
            self.device.write(self._out, data, _milliseconds(self.timeout))

    def close(self) -> None:
        resets, self.resets = self.resets, False
        with suppress(usb.core.USBError):
            if resets:
                self.device.reset()
        usb.util.dispose_resources(self.device)

    def _receive(self, seconds: float) -> bytes:
        return self._transfer(self._wanted, min(seconds, POLL_SECONDS))

    def _transfer(self, size: int, seconds: float) -> bytes:
        with self._translated(), suppress(usb.core.USBTimeoutError):
            return bytes(self.device.read(self._in, size, _milliseconds(seconds)))
        return b""

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except usb.core.USBError as error:
            if error.errno == errno.EBUSY:  # it is no longer ours to reset
                self.resets = False
            kind = DamagedScanError if error.errno == errno.EOVERFLOW else InstrumentError
            raise kind(f"{self.name}: {_ADVICE.get(error.errno, error.strerror)}") from None


def _milliseconds(seconds: float) -> int:
    """To libusb, 0 means for ever."""
    return max(math.ceil(seconds * 1e3), 1)
