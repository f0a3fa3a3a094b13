# Compiled by Cython.
"""What each component adds to the objective: −2 ln of its prior odds, set by the rate of false alarms."""

from typing import Any, Final

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.model import is_band
from linestream.solver.core.numerics.primitives import clamp, exp, log
from linestream.solver.core.records import BROAD, NARROW, SPIKE, Component
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import width_of
from linestream.solver.core.shape.peaks import NONE, PeakFinder

LEARNING_FALSE_ALARM: Final = 0.01  # lines that a stricter rate would leave out must not be learnt as noise
CHANCES_TO_SPLIT: Final = 1.5  # that noise has on each line: wider, and lopsided either way
# Over a line's penalty: odds of 55 to 1 that a doubtful feature is a line and no spike or step; and, if the shape is
# exact, that it is a pair and not one broad line.
SURCHARGE: Final = 8.0
# Otherwise the scan's other lines give the odds. About one line in five has a companion within its own width.
COMPANION_ODDS: Final = 0.5
SHAPE_FREEDOM: Final = 20.0  # one line's errors of shape may have a third more or less variance than the others'
CONCENTRIC: Final = 0.7  # widths; the wider line is still at a third of its peak
PEDESTAL_RATIO: Final = 0.2  # a line five times narrower is plainly a feature of its own
PEDESTAL_PENALTY: Final = 5.0  # lines: more than the error of a broad line's own profile could explain
EQUALS: Final = 0.3  # ratio of areas; a fainter neighbour may be a ripple of the instrument's
MIN_SUMMIT: Final = 0.06  # of a band's area; a fainter line on it makes no maximum
MERGING_GAP: Final = 1.5  # widths; further apart, two lines have separate maxima even at a ratio of 3 to 1
LONE_SURCHARGE: Final = 3.0  # the error of shape is then known from one line alone; lone.py looks for its pairs
# Without a line there would be none of its shot noise, and Poisson's likelihood counts about this much less of it.
OWN_NOISE_RELIEF: Final = 0.8
CREDIT: Final = 2.0  # penalties, for a line that an obvious peak or earlier scans vouch for
MIN_MEAN_SIGNIFICANCE: Final = 3.0  # sigmas; one scan cannot place a fainter line
CLEAR_LINE: Final = 10.0  # penalties of χ² from which a line's width is known to about a tenth


class Penalties:
    line: float
    own_width: float
    defect: float  # a spike or a step
    _chances: float
    _false_alarm: float
    _exact: bool
    _shape_surcharge: float
    _scan: Samples
    _peaks: PeakFinder

    def __init__(self, scan: Samples, peaks: PeakFinder, rules: Any) -> None:
        self._scan = scan
        self._peaks = peaks
        self._chances = rules.chances
        self._false_alarm = rules.false_alarm
        self._exact = not rules.tolerance

    def is_strict(self) -> bool:
        return self._false_alarm < LEARNING_FALSE_ALARM

    def set(self, components: ComponentList, noise_freedom: float, learning: bool) -> None:
        """With the noise estimated on `noise_freedom` degrees of freedom, a line must pass Student's test instead."""
        false_alarm = max(self._false_alarm, LEARNING_FALSE_ALARM) if learning else self._false_alarm
        self.line = 2 * log((self._chances + CHANCES_TO_SPLIT * components.count) / false_alarm)
        if noise_freedom:
            self.line = _student(self.line, noise_freedom)
        self._shape_surcharge = _student(self.line, SHAPE_FREEDOM) - self.line
        self.defect = self.line + SURCHARGE
        narrow: int = 1
        broad: int = 1
        for j in range(components.count):
            if components.items[j].information > CLEAR_LINE * self.line:
                narrow += components.items[j].kind == NARROW
                broad += components.items[j].kind == BROAD and not is_band(components.items[j])
        if narrow + broad <= 3:  # no other line vouches for the shape of a lone one
            self._shape_surcharge *= LONE_SURCHARGE
        odds = 2 * log(COMPANION_ODDS * narrow / broad)
        self.own_width = self.line + (SURCHARGE if self._exact else max(odds, -0.5 * self.line))

    def of_kind(self, kind: int) -> float:
        return self.line if kind == NARROW else self.line + self.own_width if kind == BROAD else self.defect

    def surcharge(self, sample: int) -> float:
        """For each line, width or defect, as far as it rests on the shape of lines being right."""
        return self._shape_surcharge * self._scan.shape_share[sample]

    def of_one(self, component: Component) -> float:
        times = (2 if component.kind == BROAD else 1) + component.extra_error
        penalty = self.of_kind(component.kind) + times * self.surcharge(component.sample)
        penalty -= OWN_NOISE_RELIEF * self.line * self._scan.own_share[component.sample]
        return penalty + self._shape_surcharge * self._scan.gain_share[component.sample]

    def _credit(self, sample: int) -> float:
        """Returns more than a narrow line's penalty there, with its surcharges."""
        return CREDIT * self.line + self._shape_surcharge * (
            self._scan.shape_share[sample] + self._scan.gain_share[sample]
        )

    def of_mean(self, sample: int) -> float:
        """Returns the χ² that a line needs in the mean of many scans. Errors of shape and gain do not average out."""
        lasting = min(self._scan.shape_share[sample] + self._scan.gain_share[sample], 1.0)
        return MIN_MEAN_SIGNIFICANCE**2 + lasting * (self.line + self._shape_surcharge - MIN_MEAN_SIGNIFICANCE**2)

    def is_established(self, line: Component) -> bool:
        """Returns whether earlier scans together prove a line."""
        return line.significance > MIN_MEAN_SIGNIFICANCE and line.scans * line.significance**2 > CREDIT * self.line

    def _is_first_on_peak(self, components: ComponentList, j: int) -> bool:
        """Returns whether component j is the first of a window's that accounts for an obvious peak."""
        peak = self._peaks.peak_of(components.items[j])
        for other in range(j if peak != NONE else 0):
            if self._peaks.peak_of(components.items[other]) == peak:
                return False
        return peak != NONE

    def is_needed(self, line: Component) -> bool:
        """Returns whether a line has a credit, so that only a trial may remove it."""
        return self.is_established(line) or self.is_on_peak(line)

    def is_on_peak(self, line: Component) -> bool:
        return self._peaks.peak_of(line) != NONE

    def of(self, components: ComponentList) -> float:
        total = 0.0
        for j in range(components.count):
            total += self.of_one(components.items[j])
            credits: int = self._is_first_on_peak(components, j)
            credits += self.is_established(components.items[j])
            total -= credits * self._credit(components.items[j].sample)
            if components.items[j].kind == SPIKE and _follows_spike(components, j):  # one event may hit both samples
                total += SURCHARGE - self.of_one(components.items[j])
            elif components.items[j].kind == BROAD and not self._exact:
                total += PEDESTAL_PENALTY * (self.line + self._shape_surcharge) * _likeness_to_pedestal(components, j)
        return total


def _follows_spike(components: ComponentList, j: int) -> bool:
    for other in range(components.count):
        if components.items[other].kind == SPIKE and components.items[other].sample == components.items[j].sample - 1:
            return True
    return False


def _likeness_to_pedestal(components: ComponentList, j: int) -> float:
    """From 0 to 1. A broad line with a core at its centre is likelier one line whose own profile is no Voigt."""
    width = width_of(components.items[j])
    likeness = 0.0
    for other in range(components.count):
        core = components.items[other]
        offset = abs(core.position - components.items[j].position) / width
        if _stands_on(core, components.items[j]) and not _has_equal_beside(components, other, j):
            centred = min(2 - 2 * offset / CONCENTRIC, 1.0)
            likeness += centred * clamp(2 * width_of(core) / (PEDESTAL_RATIO * width) - 1.5, 0.0, 1.0)
    return min(likeness, 1.0)


def _stands_on(core: Component, band: Component) -> bool:
    narrower = core.kind <= BROAD and core.log_width < band.log_width
    return narrower and abs(core.position - band.position) < CONCENTRIC * width_of(band)


def _has_equal_beside(components: ComponentList, j: int, band: int) -> bool:
    """Whether a second summit stands on the band, which no one line's profile has."""
    core = components.items[j]
    for k in range(components.count if core.area > MIN_SUMMIT * components.items[band].area else 0):
        other = components.items[k]
        equal = EQUALS * core.area < other.area < core.area / EQUALS and _stands_on(other, components.items[band])
        if equal and 2 * abs(other.position - core.position) > MERGING_GAP * (width_of(core) + width_of(other)):
            return True
    return False


def _student(penalty: float, freedom: float) -> float:
    """The χ² that is as rare as `penalty`, when the variance is known only to so many degrees of freedom."""
    freedom = max(freedom, penalty)
    return freedom * (exp(penalty / freedom) - 1)
