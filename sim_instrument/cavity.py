"""A scanning Fabry–Pérot and its ramp generator."""

from dataclasses import dataclass

import numpy as np

from linestream.sim_instrument.optics import Array, Scene


@dataclass
class Cavity:
    """The trigger fires at time 0, as the ramp starts to rise.

    Attributes:
        orders: how many FSR the ramp spans.
        nonlinearity: the piezo's greatest departure from a straight line, as a share of the whole ramp.
        drift: of the cavity from one sweep to the next, in FSR; it also wanders by half as much.
    """

    orders: float = 3.6
    rise_time: float = 0.01
    fall_time: float = 0.0025
    ramp_volts: float = 4.0
    nonlinearity: float = 0.03
    drift: float = 0.01
    offset: float = 0.0

    def sweep(self, scene: Scene, seconds: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The volts of the detector and of the ramp monitor at these times."""
        self.offset += self.drift * (1 + rng.normal(0, 0.5))
        phase = seconds % (self.rise_time + self.fall_time)
        rising = phase < self.rise_time
        drive = np.where(rising, phase / self.rise_time, 1 - (phase - self.rise_time) / self.fall_time)
        # The piezo lags its drive in both directions, along a lopsided curve that no polynomial matches exactly.
        lag = self.nonlinearity * np.sin(np.pi * drive) * (1 + 0.2 * (drive - 0.5))
        travel = (drive + np.where(rising, -lag, lag)) * self.orders * (1 + rng.normal(0, self.drift / 5))
        detector = scene.draw(rng, (travel + self.offset) * (scene.fsr or 1.0))
        return detector, self.ramp_volts * (drive + rng.normal(0, 0.004, drive.size))
