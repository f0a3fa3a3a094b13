"""Cuts scans down to the samples that the user asked for: a rising ramp, and a range of the axis."""

from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.samples.runs import AxisRun
from linestream.drivers.formats.table import Column
from linestream.drivers.scan import Scan
from linestream.sweep.ramp import longest_rise

NamedScan = tuple[str, Scan]


def rising_parts(runs: list[AxisRun], monitor: Column, notes: list[str]) -> list[AxisRun]:
    """Runs in which the monitor does not rise are left out, as long as one remains."""
    kept = [run.part(rise) for run in runs if (rise := longest_rise(run.samples(monitor.values)))]
    if not kept:
        raise ScanFileError(f"--ramp: {monitor} shows no rising ramp")
    if len(kept) < len(runs):
        notes.append(f"left out {len(runs) - len(kept)} of {len(runs)} scans, in which {monitor} does not rise")
    first, last = kept[0].positions[[0, -1]]
    notes.append(f"kept the longest rise of {monitor}, from {first:.6g} to {last:.6g}")
    return kept


def within_range(named: list[NamedScan], low: float, high: float, notes: list[str]) -> list[NamedScan]:
    """Scans that lie outside the range are left out, as long as one remains."""
    kept = []
    for name, scan in named:
        inside = (low <= scan.axis) & (scan.axis <= high)
        if inside.sum() > 1:
            kept.append((name, scan.part(inside)))
    if not kept:
        first = min(scan.axis.min() for _, scan in named)
        last = max(scan.axis.max() for _, scan in named)
        raise ScanFileError(f"--range holds fewer than two samples; the axis runs from {first:.10g} to {last:.10g}")
    if len(kept) < len(named):
        notes.append(f"left out {len(named) - len(kept)} of {len(named)} scans, which lie outside --range")
    return kept
