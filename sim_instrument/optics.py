"""Simulates what a spectrometer sees: lines through an instrument function, on a continuum, with noise."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from linestream.base.arrays import Array
from linestream.sim_instrument.flaws import Flaws

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def _lorentzian(offset: Array, fwhm: Array) -> Array:
    return fwhm / (2 * np.pi) / (offset**2 + fwhm**2 / 4)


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
        tolerance: the error of the shape that the calibration owns up to; None leaves it at the solver's default.
        noise_stated: whether the calibration gives `noise` and `shot`.
        flaws: what the calibration does not know.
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
    tolerance: float | None = 0.0
    noise_stated: bool = True
    flaws: Flaws = field(default_factory=Flaws)

    def __post_init__(self) -> None:
        if self.fsr is not None and (any(self.flaws.skew) or self.flaws.own_widths or self.flaws.halo):
            raise ValueError("a Fabry–Pérot scene takes no skew, own widths or halo")

    @cached_property
    def axis(self) -> Array:
        return np.asarray(polyval(np.linspace(0, 1, self.samples), self.dispersion))

    @cached_property
    def clean(self) -> Array:
        """This is the signal without noise, at each sample."""
        return self.signal(self.axis)

    @cached_property
    def sigma(self) -> Array:
        """This is the standard deviation of each sample, before clipping and without flicker."""
        return self._sigma(self.axis, self._read(*self._light))

    @cached_property
    def _light(self) -> tuple[Array, Array]:
        return self._lines(self.axis), self._background(self.axis)

    def kernel(self, positions: Array, axis: Array | None = None, own: tuple[float, float] | None = None) -> Array:
        """Return a column for each line of intensity 1: its response, with the width taken at the sample.

        `own` gives the lines a Gaussian and a Lorentzian FWHM of their own.
        """
        axis = self.axis if axis is None else axis
        x, along = axis[:, None], self._along(axis)[:, None]
        offset, fwhm = x - positions, self.width.at(x) * polyval(along, self.flaws.focus)
        if any(self.flaws.skew):
            # The area and the FWHM stay, and the position is still midway between the points at half height.
            skew = polyval(along, self.flaws.skew)
            offset = offset + skew * fwhm / 2
            offset = offset / (1 + skew * np.sign(offset))
        profile = self._profile(offset, fwhm) if own is None else self._widened(offset, fwhm, *own)
        if self.flaws.halo is not None:
            share, wider = self.flaws.halo
            profile = (1 - share) * profile + share * _lorentzian(x - positions, wider * fwhm)
        return np.asarray(self.gain * profile)

    def _profile(self, offset: Array, fwhm: Array) -> Array:
        if self.fsr is not None:
            # The Poisson kernel: the sum over round trips whose amplitude falls by `loss` on each.
            half = np.sin(np.pi * fwhm / (2 * self.fsr))
            loss = (np.hypot(1, half) - half) ** 2
            fringes = (1 - loss**2) / (1 + loss**2 - 2 * loss * np.cos(2 * np.pi * offset / self.fsr))
            return np.asarray(fringes / self.fsr)
        if self.shape == "lorentzian":
            return _lorentzian(offset, fwhm)
        sigma = fwhm / _FWHM_PER_SIGMA
        return np.asarray(np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)))

    def _widened(self, offset: Array, fwhm: Array, gaussian: float, lorentzian: float) -> Array:
        from scipy.special import voigt_profile  # a daemon with the sim driver need not load it for other scenes

        if self.shape == "lorentzian":
            return np.asarray(voigt_profile(offset, gaussian / _FWHM_PER_SIGMA, (fwhm + lorentzian) / 2))
        return np.asarray(voigt_profile(offset, np.hypot(fwhm, gaussian) / _FWHM_PER_SIGMA, lorentzian / 2))

    def _along(self, axis: Array) -> Array:
        return np.asarray(np.interp(axis, self.axis, np.linspace(0, 1, self.samples)))

    def _lines(self, axis: Array) -> Array:
        responses = self.kernel(self.positions, axis)
        for line, gaussian, lorentzian in self.flaws.own_widths:
            responses[:, [line]] = self.kernel(self.positions[[line]], axis, (gaussian, lorentzian))
        return responses @ self.intensities

    def _background(self, axis: Array) -> Array:
        along = self._along(axis)
        return np.asarray(polyval(along, self.continuum) + self.flaws.background(along))

    def _read(self, lines: Array, background: Array) -> Array:
        return (lines + background) * self.flaws.gains(lines.size)

    def signal(self, axis: Array) -> Array:
        """Return the signal without noise on any axis. Beyond the scene's own axis the continuum stays level."""
        return self.flaws.clipped(self._read(self._lines(axis), self._background(axis)))

    def draw(self, rng: np.random.Generator, axis: Array | None = None) -> Array:
        """Return one scan with fresh noise, on the scene's axis or another."""
        lines, background = self._light if axis is None else (self._lines(axis), self._background(axis))
        if self.flaws.flicker:
            lines = lines * (1 + self.flaws.flicker * rng.standard_normal())
        light = self._read(lines, background)
        sigma = self._sigma(self.axis if axis is None else axis, light)
        return self.flaws.clipped(light + sigma * self.flaws.unit_noise(rng, light.size))

    def _sigma(self, axis: Array, light: Array) -> Array:
        return np.asarray(
            np.sqrt(self.flaws.variance(self.noise, self._along(axis), light) + self.shot * light.clip(0))
        )

    def scaled(self, factor: float) -> Self:
        """Return the same lines and signal-to-noise ratio, with the samples in another unit."""
        return replace(
            self,
            gain=self.gain * factor,
            continuum=tuple(factor * term for term in self.continuum),
            noise=self.noise * factor,
            shot=self.shot * factor,
            flaws=self.flaws.scaled(factor),
        )

    def on_detector(self, pixels: int, full_scale: int) -> Self:
        """Return the scene in counts on an array detector, with each line at least 3 pixels wide."""
        scene = replace(self, samples=pixels, unit="nm")
        min_width = 3 * float(np.diff(scene.axis).max())
        if scene.width.at(scene.axis).min() < min_width:
            scene = replace(scene, width=Width.constant(min_width))
        scene = scene.scaled(0.7 * full_scale / float(scene.clean.max()))
        # Enough noise that rounding adds little, on a pedestal that keeps it clear of zero.
        noise = max(scene.noise, 2.0)
        return replace(scene, noise=noise, continuum=(scene.continuum[0] + 6 * noise, *scene.continuum[1:]))

    @property
    def truth(self) -> list[tuple[float, float]]:
        """The solver should report these pairs of position and intensity. "airy" lines count from the strongest."""
        positions = self.positions
        if self.fsr is not None:
            positions = (positions - positions[self.intensities.argmax()]) % self.fsr
        return sorted(zip(positions.tolist(), self.intensities.tolist(), strict=True))

    @property
    def calibration(self) -> str:
        """This TOML is the calibration file that describes the instrument."""
        periodic = self.fsr is not None
        level = len(self.continuum) == 1 and not (self.flaws.bands or self.flaws.steps or self.flaws.low_ends)
        lines = [
            "[axis]",
            f'unit = "{self.unit}"',
            *['reference = "strongest"'] * periodic,
            "[response]",
            f'shape = "{self.shape}"',
            f"fwhm = {self.width.toml}",
            *[f"fsr = {self.fsr}"] * periodic,
            f"gain = {self.gain:.12g}",
            *[f"tolerance = {self.tolerance}"] * (self.tolerance is not None),
            "[background]",
            f'model = "{"constant" if level else "smooth"}"',
            *["[detector]", f"noise = {self.noise:.6g}", f"shot = {self.shot:.6g}"] * self.noise_stated,
        ]
        return "\n".join(lines) + "\n"
