"""Reads all the watches of a config in a scan."""

from collections.abc import Mapping

from linestream.solver.refit.candidates import Known
from linestream.tracking.derived import DerivedWatch
from linestream.tracking.fields import Reading
from linestream.tracking.laser import LaserWatch
from linestream.tracking.line_watches import Place, read_known, read_lines
from linestream.tracking.scan_lines import Readings, ScanLines
from linestream.tracking.tables import Watching, WatchTable


class Watches:
    """A laser whose table is among those of `earlier` keeps its drift and its count of hops."""

    def __init__(self, watching: Watching, earlier: "Watches | None" = None) -> None:
        self.tables = tables = watching.watches
        self.alarms = watching.alarms
        self._names = [watch.name for watch in tables]
        places = [Place(w.name, w.position, w.tolerance or 0.0) for w in tables if w.position is not None]
        self.known = [Known(w.position, w.tolerance, w.group) for w in tables if w.known and w.position is not None]
        known = {watch.name for watch in tables if watch.known}
        self._known_places = [place for place in places if place.name in known]
        self._places = [place for place in places if place.name not in known]
        kept = earlier._lasers if earlier else {}
        self._lasers: dict[WatchTable, LaserWatch] = {w: kept.get(w) or LaserWatch(w) for w in tables if w.laser}
        self._derived = [(watch.name, DerivedWatch(watch, inputs)) for watch, inputs in watching.derived()]

    def read(self, scan: ScanLines, settings: Mapping[str, object]) -> dict[str, Reading]:
        """Return the readings by name, in the config's order."""
        readings = Readings(scan, settings, self._names)
        # Lasers come first, since the errors of the other watches need the last forced fit to be their own.
        for watch, laser in self._lasers.items():
            readings.by_name[watch.name] = laser.read(readings)
        read_lines(self._places + read_known(self._known_places, readings), readings)
        for name, derived in self._derived:
            readings.by_name[name] = derived.read(readings)
        return readings.by_name
