"""Tells the peaks that are as wide as the instrument makes them from bands, which are wider, and spikes, which are not.

No light gives a peak narrower than the instrument, so the narrowest well-measured line shows it. From there the width
is followed along the axis, from line to line, as far as it changes no faster than a focus does.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linestream.solver.calibrate.scans.peaks import LampPeak, Verdict, Verdicts, by_site, marked

WIDTH_NOISE = 2.0  # the relative error of a width at half height, times the peak's signal-to-noise ratio
WELL_MEASURED = 20.0  # the signal-to-noise ratio that gives a width to a tenth
COARSENESS = 3.0  # samples², the most that straight lines between samples add to a squared width
EQUAL_WIDTH = 1.1  # widths at half height cannot be told apart within this ratio
SAME_WIDTH = 1.25  # shapes that change, and neighbours' wings, make lines of one instrument differ by this ratio
FOCUS_STEP = 1.5  # the most that an instrument's width is taken to grow from one line to the next
MAX_RUN = 3  # so many wide peaks between narrow ones are bands; more are a stretch of poor focus
SPIKE_SAMPLES = 1.5  # a hot pixel or a cosmic ray is at most this wide, or twice this if it hits two pixels
FAINT = 0.1  # of the height of the lines nearby
CLEAR = 0.2  # of its height: a peak on a higher continuum may be a part of it, and cannot show a worse focus
DOMINANT = 30.0  # a line so much taller than all others is a laser, or an elastic line
MIN_NARROW_PEAKS = 3  # faint peaks that show a width
NEIGHBOURS = 4  # the nearest lines, against which a narrow peak is judged


def bands_and_spikes(verdicts: Verdicts) -> Verdicts:
    """Return new verdicts for those peaks marked USED that do not show the instrument."""
    sites = by_site(marked(verdicts, Verdict.USED))
    if not sites:
        return {}
    lines = [copies[0] for copies in sites]
    min_snr = min(WELL_MEASURED, max(line.snr for line in lines) / 2)
    firm = [line for line in lines if line.snr >= min_snr]
    spikes = {line for line in lines if _is_spike(line, firm)}
    firm = [line for line in firm if line not in spikes] or firm
    # A peak that is faint or crowded still shows that the instrument is no wider there.
    others = marked(verdicts, Verdict.BLENDED, Verdict.WEAK)
    bounds = [line for line in lines if line not in spikes] + [peak for peak in others if not _is_spike(peak, firm)]
    humps = set(_between_narrower(bounds))
    chain = _followed([line for line in firm if line not in humps] or firm, lines)
    changed: Verdicts = {}
    for line, copies in zip(lines, sites, strict=True):
        nearest = min(chain, key=lambda link: (abs(link.centre - line.centre), link.centre))
        if line in chain:
            continue
        if line in spikes or _excess(nearest, line) > FOCUS_STEP:
            changed |= dict.fromkeys(copies, Verdict.ODD)
        elif line in humps or line in firm or not _follows(line, nearest, lines):
            changed |= dict.fromkeys(copies, Verdict.BROAD)
    return changed


def continuum_features(peaks: Sequence[LampPeak]) -> list[LampPeak]:
    """Return the peaks that are lower than the continuum under them, unless lines that rise above it bear them out.

    Such are the faint lines of a plasma, whose widths depend on where the continuum is drawn. Beyond the
    bright lines nothing tests them, and one would bend the shape of all.
    """
    bright = sorted((peak for peak in peaks if peak.continuum < 1), key=lambda peak: peak.centre)
    if len(bright) < NEIGHBOURS:
        return []
    centres, widths = np.array([[peak.centre, peak.width] for peak in bright]).T
    limit = np.log(EQUAL_WIDTH)
    faint = [peak for peak in peaks if peak.continuum >= 1]
    usual = np.interp([peak.centre for peak in faint], centres, widths, left=np.inf, right=np.inf)
    return [peak for peak, width in zip(faint, usual, strict=True) if abs(np.log(width / peak.width)) > limit]


def better_focus(peaks: Sequence[LampPeak], fwhm: float) -> tuple[float, float] | None:
    """Return the place and the width of these peaks' narrow ones, if enough are surely narrower than `fwhm`.

    They may be too faint or too crowded to show a shape, but only a better focus can make them so narrow.
    """
    narrow = [best for best, *_ in by_site(peaks) if SAME_WIDTH * _widest(best) < fwhm and best.samples > SPIKE_SAMPLES]
    if len(narrow) < MIN_NARROW_PEAKS:
        return None
    return float(np.median([peak.centre for peak in narrow])), float(np.median([peak.width for peak in narrow]))


def _widest(peak: LampPeak) -> float:
    """Return an upper bound on the width. It is the looser bound, since noise makes a peak look narrower."""
    return max(peak.width, peak.spacing) * float(np.exp(2 * WIDTH_NOISE / peak.snr))


def _narrowest(peak: LampPeak) -> float:
    return peak.spacing * float(np.sqrt(max(peak.samples**2 - COARSENESS, 1)) * np.exp(-WIDTH_NOISE / peak.snr))


def _excess(peak: LampPeak, other: LampPeak) -> float:
    """Return how many times wider `peak` surely is, both on the axis and in samples, since joined detectors differ."""
    return _narrowest(peak) / _widest(other) * min(1, other.spacing / peak.spacing)


def is_dominant(peak: LampPeak, lines: Sequence[LampPeak]) -> bool:
    return all(line is peak or peak.height > DOMINANT * line.height for line in lines)


def _is_spike(peak: LampPeak, firm: Sequence[LampPeak]) -> bool:
    """Return whether a peak is narrower than the lines around it, and too thin or too faint to overrule them."""
    others = [line for line in firm if line is not peak]
    if not others or is_dominant(peak, firm):
        return False
    if peak.samples < SPIKE_SAMPLES and np.median([line.samples for line in others]) > 2 * SPIKE_SAMPLES:
        return True
    neighbours = sorted(others, key=lambda line: abs(line.centre - peak.centre))[:NEIGHBOURS]
    if min(_excess(line, peak) for line in neighbours) < SAME_WIDTH:
        return False
    # Bands seldom have one width, so lines that agree are the instrument's.
    widths = np.sort([line.width for line in neighbours])
    agreed = bool(np.any(widths[1:] < SAME_WIDTH * widths[:-1]))
    faint = peak.height < FAINT * max(line.height for line in neighbours)
    return agreed and (faint or peak.samples < 2 * SPIKE_SAMPLES)


def _between_narrower(peaks: Sequence[LampPeak]) -> Iterator[LampPeak]:
    """Yield the peaks that stand above the opening of the widths, which spares slopes, steps and the ends."""
    sites = by_site(peaks)
    if not sites:
        return
    widths = np.pad([_widest(copies[0]) for copies in sites], MAX_RUN, constant_values=np.inf)
    lows = sliding_window_view(widths, MAX_RUN + 1).min(axis=1)
    for copies, opening in zip(sites, sliding_window_view(lows, MAX_RUN + 1).max(axis=1), strict=True):
        yield from (peak for peak in copies if _narrowest(peak) > SAME_WIDTH * opening)


def _follows(line: LampPeak, link: LampPeak, lines: Sequence[LampPeak]) -> bool:
    """Return whether a line may be as narrow as the instrument, if `link` is."""
    # Beside a laser or an elastic line, whatever is wider is broad in itself.
    shows_focus = line.continuum < CLEAR and not is_dominant(link, lines)
    return _excess(line, link) <= (FOCUS_STEP if shows_focus else EQUAL_WIDTH)


def _followed(firm: list[LampPeak], lines: Sequence[LampPeak]) -> set[LampPeak]:
    """Return the narrowest of the lines, which stand in rising order, and those that it leads to step by step."""
    chain = {min(firm, key=_widest)}
    for row in (firm, firm[::-1], firm):
        link = None
        for line in row:
            if line in chain or (link and _follows(line, link, lines)):
                chain.add(line)
                link = line if not link or line.continuum < CLEAR or link.continuum >= CLEAR else link
    return chain
