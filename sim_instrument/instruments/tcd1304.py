"""A TCD1304 on an STM32 board with Esben Rossel's firmware."""

from typing import Any

from linestream.sim_instrument.instruments.device import Spectrometer, digitise, pixel_polynomial

LEADING_DUMMIES, TRAILING_DUMMIES = 32, 14
READOUT_TICKS = 14776


class Tcd1304Simulator(Spectrometer):
    default_scene = "neon"
    pixels, full_scale, nominal_exposure = 3648, 4095, 0.01
    # How boards differ.
    clock = 2e6
    timer_bits = 32
    is_from_2018 = False  # that firmware cannot stream, and sends a frame only if the same byte is 1
    has_inverting_amplifier = False
    imbalance = 12.0  # counts between even and odd elements

    def power_up(self) -> None:
        self.wire.baud = 115200
        self.sh_period, self.icg_period = 25, 500_000
        self.continuous = False

    def config(self) -> dict[str, Any]:
        return {"wavelength": pixel_polynomial(self.scene, LEADING_DUMMIES), "exposure": self.nominal_exposure}

    def converse(self) -> None:
        while True:
            while self.continuous and not self.wire.has_input(0.01):
                self._send_frame()
            key = self.wire.read(2)
            while key != b"ER":
                key = key[1:] + self.wire.read(1)
            received = key + self.wire.read(10)
            last_key = received.rindex(key)
            request = (received[last_key:] + received[:last_key])[2:]
            self.heard.append(request.hex())
            self.sh_period, self.icg_period = (
                int.from_bytes(request[start : start + 4], "big") % 2**self.timer_bits for start in (0, 4)
            )
            self.continuous = request[8] == 1 and not self.is_from_2018
            if request[8] == 1 or not self.is_from_2018:
                self._send_frame()

    def _send_frame(self) -> None:
        if not self.wire.faults.strikes("missed-trigger"):
            self.wire.send_scan(self.frame(3 * self.icg_period / self.clock, self._read_out))

    def _read_out(self) -> bytes:
        # The firmware checks no timing, and a sensor that is driven wrongly gives no spectrum.
        is_valid = self.sh_period >= 20 and self.icg_period >= READOUT_TICKS and not self.icg_period % self.sh_period
        light = self.exposed(is_valid * self.sh_period / self.clock, LEADING_DUMMIES, TRAILING_DUMMIES)
        light[::2] += self.imbalance / 2
        light[1::2] -= self.imbalance / 2
        counts = digitise(light, self.full_scale)
        return (counts if self.has_inverting_amplifier else self.full_scale - counts).astype("<u2").tobytes()
