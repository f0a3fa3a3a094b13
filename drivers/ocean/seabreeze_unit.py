"""One Ocean spectrometer on USB, through python-seabreeze. All that depends on seabreeze's internals is here.

Its public way in lists the devices, which resets every Ocean unit on the bus and sends multicast. So its device class
is handed one link, through which it also gets our deadlines in place of its own.
"""

from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from seabreeze.pyseabreeze.devices import SeaBreezeDevice
from seabreeze.pyseabreeze.features import nonlinearity
from seabreeze.pyseabreeze.protocol import OBP2Protocol, OBPProtocol, OOIProtocol
from seabreeze.pyseabreeze.transport import USBTransport, USBTransportDeviceInUse, USBTransportHandle

from linestream.base.arrays import Array
from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.driver import DamagedScanError, InstrumentError
from linestream.drivers.links.link import NoReplyError
from linestream.drivers.links.usb_link import UsbLink
from linestream.drivers.ocean.binary_protocol import (
    CORRECTED_SPECTRUM,
    EXCEPTION,
    HOT_PIXELS,
    NACK,
    hot_pixels,
    turn_off_processing,
)

USB_IDS: dict[tuple[int, int], str] = USBTransport.vendor_product_ids
FREE_RUNNING = 0
SYNC_BYTE = 0x69
CLEAR_BUFFER = 0x00100830
# These models queue their spectra, and hand out the oldest.
_BUFFERED = ("QEPRO", "HDX")
# seabreeze gives the range of the QE Pro's converter, but its firmware clips earlier.
_FULL_SCALES = {"QEPRO": 200_000}
# seabreeze offers the coefficients for only a few of the models that store them.
_NONLINEARITY = {
    OOIProtocol: nonlinearity.NonlinearityCoefficientsEEPromFeatureOOI,
    OBPProtocol: nonlinearity.NonlinearityCoefficientsFeatureOBP,
    OBP2Protocol: nonlinearity.NonlinearityCoefficientsFeatureOBP2,
}
# seabreeze 2.10 decodes the spectra of these with a name that NumPy 2 has dropped. They are plain words.
_PLAIN_WORDS = ("STS", "SPARK", "VENTANA", "HDX")


class _Transfers:
    """Stands in for the pyusb device."""

    def __init__(self, link: UsbLink) -> None:
        self._link = link
        self.delay = 0.0
        self.last = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._link.device, name)

    def write(self, endpoint: int, data: bytes, timeout: int | None) -> int:
        self._link.bulk_out(endpoint, data)
        return len(data)

    def read(self, endpoint: int, size: int, timeout: int | None) -> "array[int]":
        # Outside a measurement, seabreeze gives a time only for the read with which it clears up after a refusal.
        seconds = timeout / 1e3 if timeout and not self.delay else self.delay + self._link.timeout
        self.last = self._link.bulk_in(endpoint, size, seconds)
        return array("B", self.last)

    def reset(self) -> None:
        """seabreeze resets even a unit that it found busy, whenever its handle is collected. The link decides."""


class SeabreezeUnit:
    """Opens the unit on a claimed link. Its methods raise InstrumentError and nothing else."""

    def __init__(self, link: UsbLink) -> None:
        self._link = link
        self._transfers = _Transfers(link)
        link.discard_input()
        link.release()  # seabreeze sets the configuration, which Linux refuses while an interface is claimed
        with self._translated(InstrumentError):
            self._device = SeaBreezeDevice(USBTransportHandle(self._transfers))
            self._device.open()
            self._protocol = self._device._transport.protocol
            self._spectrometer = self._device.f.spectrometer
        self.model: str = self._device.model
        self.serial_number: str = self._device.serial_number.partition("\0")[0].strip()
        self.pixels: int = self._spectrometer._spectrum_length
        self.full_scale = _FULL_SCALES.get(self.model) or int(self._spectrometer.get_maximum_intensity())
        # For some models the list comes nested.
        self.dark_pixels: list[int] = np.ravel(self._spectrometer.get_electric_dark_pixel_indices()).tolist()

    def wavelengths(self) -> Array:
        """Return each pixel's wavelength in nm, or NaN if the unit stores no numbers for them."""
        with self._translated(InstrumentError), suppress(ValueError), np.errstate(all="ignore"):
            return np.broadcast_to(self._spectrometer.get_wavelengths(), self.pixels).astype(float)
        return np.full(self.pixels, np.nan)

    def nonlinearity(self) -> list[float]:
        if feature := _NONLINEARITY.get(type(self._protocol)):
            with self._optional():
                return list(feature(self._protocol, 0).get_nonlinearity_coefficients())
        return []

    def hot_pixels(self) -> list[int]:
        if self.model == "STS":
            self._protocol.msgs = {**self._protocol.msgs, HOT_PIXELS: bytes}  # a request without data
            with self._optional():
                return hot_pixels(self._protocol.query(HOT_PIXELS), self.pixels)
        return []

    def free_run(self, exposure: float) -> float:
        """Make the unit take plain spectra without a trigger, and return the exposure in force, in seconds."""
        step = self._spectrometer._integration_time_base
        microseconds: int = round(exposure * 1e6 / step) * step
        shortest, too_long = self._spectrometer.get_integration_time_micros_limits()
        if not shortest <= microseconds < too_long:
            limits = f"{shortest / 1e6:g} s to under {too_long / 1e6:g} s"
            raise RefusedError(f"{self._link.name}: the {self.model} takes an exposure of {limits}, not {exposure:g} s")
        with self._translated(InstrumentError):
            if self.model == "STS":
                turn_off_processing(self._is_accepted)
            self._spectrometer.set_trigger_mode(FREE_RUNNING)
            self._spectrometer.set_integration_time_micros(microseconds)
            if self._was_refused():
                raise RefusedError(f"{self._link.name}: the {self.model} refused an exposure of {exposure:g} s")
        return microseconds / 1e6

    def _is_accepted(self, kind: int, data: bytes = b"") -> bool:
        """Send a message of the binary protocol that seabreeze does not know."""
        self._protocol.msgs = {**self._protocol.msgs, kind: bytes}
        self._protocol.send(kind, data)
        return not self._was_refused()

    def _was_refused(self) -> bool:
        """Look at the flags of the last reply, since seabreeze passes over a refusal in silence."""
        return isinstance(self._protocol, OBPProtocol) and bool(self._transfers.last[4] & (NACK | EXCEPTION))

    def counts(self, delay: float) -> Array:
        """Return the counts, stretched so that they saturate at `full_scale`. They take `delay` seconds to come."""
        if self.model in _BUFFERED:
            with self._translated(InstrumentError):
                self._is_accepted(CLEAR_BUFFER)
        self._transfers.delay = delay
        try:
            with self._translated(DamagedScanError):
                counts = self._spectrum()
        finally:
            self._transfers.delay = 0.0
        link, last = self._link, self._transfers.last
        if len(last) % 2 and last[-1] != SYNC_BYTE:  # which seabreeze drops unseen
            raise link.damage("a spectrum does not end with the sync byte")
        if counts.size == 2 * self.pixels:  # sums have 32 bits, and nothing tells how many spectra are in them
            advice = "set its scans to average to 1 in Ocean's software"
            raise link.failure(f"the {self.model} was left adding spectra up; {advice}")
        if counts.size != self.pixels:
            raise link.damage(f"a spectrum has {counts.size} pixels, not {self.pixels}")
        return counts.round(6)  # or stretching leaves a clipped pixel a rounding error short of the full scale

    def _spectrum(self) -> Array:
        if self.model not in _PLAIN_WORDS:
            return np.asarray(self._spectrometer.get_intensities(), float)
        is_sts = self.model == "STS"  # of which seabreeze would read the raw spectrum
        words = self._protocol.query(CORRECTED_SPECTRUM) if is_sts else self._spectrometer._get_spectrum_raw()
        return np.frombuffer(words, "<u2").astype(float)

    @contextmanager
    def _optional(self) -> Iterator[None]:
        """Guard a question that a unit may refuse, ignore, or answer with a blank."""
        try:
            with self._translated(RefusedError):
                yield
        except (RefusedError, NoReplyError):
            self._link.discard_input()

    @contextmanager
    def _translated(self, kind: type[InstrumentError]) -> Iterator[None]:
        try:
            yield
        except InstrumentError:
            raise
        except USBTransportDeviceInUse:
            self._link.resets = False
            raise self._link.failure("busy; another program has claimed it") from None
        except Exception as error:  # seabreeze meets a bad reply with anything from struct.error to an assertion
            cause = str(error)[:200] or type(error).__name__
            raise kind(f"{self._link.name}: seabreeze cannot read a reply: {cause}") from None
