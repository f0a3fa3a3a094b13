"""What a spectrometer sees: lines through an instrument function, on a continuum, with noise."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Width:
    """FWHM² = Σ squared[k] · x^k."""

    squared: tuple[float, ...]

    @classmethod
    def constant(cls, fwhm: float) -> Self:
        return cls((fwhm**2,))

    def at(self, axis: Array) -> Array:
        return np.asarray(np.sqrt(polyval(axis, self.squared)))

    @property
    def toml(self) -> str:
        if len(self.squared) == 1:
            return f"{self.squared[0] ** 0.5:.12g}"
        return f"{{ squared = {json.dumps(self.squared)} }}"


@dataclass(frozen=True, eq=False)
class Scene:
    """Known lines, and the instrument that looks at them.

    Attributes:
        positions, intensities: (lines,) the truth, in rising order of position.
        dispersion: the axis as a polynomial of t, which runs from 0 to 1 over the samples.
        continuum: the background as a polynomial of the same t.
        noise, shot: variance = noise² + shot · signal.
        gain: the area under a line of intensity 1; for "airy", within one order.
        fsr: the period of an "airy" scene.
        tolerance: the error of the shape that the calibration owns up to.
    """

    positions: Array
    intensities: Array
    shape: Literal["gaussian", "lorentzian", "airy"]
    width: Width
    dispersion: tuple[float, ...]
    samples: int
    continuum: tuple[float, ...]
    noise: float
    shot: float = 0.0
    gain: float = 1.0
    unit: str = ""
    fsr: float | None = None
    tolerance: float = 0.0

    @cached_property
    def axis(self) -> Array:
        return np.asarray(polyval(np.linspace(0, 1, self.samples), self.dispersion))

    @cached_property
    def clean(self) -> Array:
        """(samples,) the signal without noise."""
        return self.signal(self.axis)

    @cached_property
    def sigma(self) -> Array:
        """(samples,) the standard deviation of each sample."""
        return self._sigma(self.clean)

    def kernel(self, positions: Array, axis: Array | None = None) -> Array:
        """(samples, lines) the response to lines of intensity 1, with the width taken at the sample."""
        x = (self.axis if axis is None else axis)[:, None]
        offset, fwhm = x - positions, self.width.at(x)
        if self.fsr is not None:
            # The Poisson kernel: the sum over round trips whose amplitude falls by `loss` on each.
            half = np.sin(np.pi * fwhm / (2 * self.fsr))
            loss = (np.hypot(1, half) - half) ** 2
            profile = (1 - loss**2) / (1 + loss**2 - 2 * loss * np.cos(2 * np.pi * offset / self.fsr)) / self.fsr
        elif self.shape == "lorentzian":
            profile = fwhm / (2 * np.pi) / (offset**2 + fwhm**2 / 4)
        else:
            sigma = fwhm / np.sqrt(8 * np.log(2))
            profile = np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        return np.asarray(self.gain * profile)

    def signal(self, axis: Array) -> Array:
        """The signal without noise on any axis. Beyond the scene's own axis the continuum stays level."""
        along = np.interp(axis, self.axis, np.linspace(0, 1, self.samples))
        return np.asarray(self.kernel(self.positions, axis) @ self.intensities + polyval(along, self.continuum))

    def draw(self, rng: np.random.Generator, axis: Array | None = None) -> Array:
        """One scan with fresh noise, on the scene's axis or another."""
        clean = self.clean if axis is None else self.signal(axis)
        return clean + self._sigma(clean) * rng.standard_normal(clean.size)

    def _sigma(self, clean: Array) -> Array:
        return np.sqrt(self.noise**2 + self.shot * clean)

    def scaled(self, factor: float) -> Self:
        """The same lines and signal-to-noise ratio, with the samples in another unit."""
        continuum = tuple(factor * term for term in self.continuum)
        return replace(
            self, gain=self.gain * factor, continuum=continuum, noise=self.noise * factor, shot=self.shot * factor
        )

    def on_detector(self, pixels: int, full_scale: int) -> Self:
        """The scene in whole counts on an array detector, with lines widened to 3 pixels if they are narrower."""
        scene = replace(self, samples=pixels, unit="nm")
        least = 3 * float(np.diff(scene.axis).max())
        if scene.width.at(scene.axis).min() < least:
            scene = replace(scene, width=Width.constant(least))
        scene = scene.scaled(0.7 * full_scale / float(scene.clean.max()))
        # Enough noise that rounding adds little, on a pedestal that keeps it clear of zero.
        noise = max(scene.noise, 2.0)
        return replace(scene, noise=noise, continuum=(scene.continuum[0] + 6 * noise, *scene.continuum[1:]))

    @property
    def truth(self) -> list[tuple[float, float]]:
        """(position, intensity) as the solver should report them; "airy" lines count from the strongest."""
        positions = self.positions
        if self.fsr is not None:
            positions = (positions - positions[self.intensities.argmax()]) % self.fsr
        return sorted(zip(positions.tolist(), self.intensities.tolist(), strict=True))

    @property
    def calibration(self) -> str:
        """The calibration file that describes this instrument, as TOML."""
        periodic = self.fsr is not None
        lines = [
            "[axis]",
            f'unit = "{self.unit}"',
            *['reference = "strongest"'] * periodic,
            "[response]",
            f'shape = "{self.shape}"',
            f"fwhm = {self.width.toml}",
            *[f"fsr = {self.fsr}"] * periodic,
            f"gain = {self.gain:.12g}",
            f"tolerance = {self.tolerance}",
            "[background]",
            f'model = "{"constant" if len(self.continuum) == 1 else "smooth"}"',
            "[detector]",
            f"noise = {self.noise:.6g}",
            f"shot = {self.shot:.6g}",
        ]
        return "\n".join(lines) + "\n"
