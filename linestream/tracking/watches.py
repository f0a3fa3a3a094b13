# Compiled by Cython.
"""Reads all the watches of a config in a scan."""

from collections.abc import Mapping

from linestream.solver.refit.candidates import Known
from linestream.tracking.derived import DerivedWatch
from linestream.tracking.fields import Reading
from linestream.tracking.laser import LaserWatch
from linestream.tracking.line_watches import Place, read_known, read_lines
from linestream.tracking.readings import Readings
from linestream.tracking.tables import Watching, WatchTable


class Watches:
    """A laser whose table is among those of `earlier` keeps its drift and its count of hops."""

    watching: Watching
    known: list[Known]
    lasers: dict[WatchTable, LaserWatch]
    _unread: dict[str, Reading]  # in the config's order
    _known_places: list[Place]
    _places: list[Place]
    _derived: list[DerivedWatch]

    def __init__(self, watching: Watching, earlier: "Watches | None" = None) -> None:
        self.watching, tables = watching, watching.watches
        self._unread = {watch.name: {} for watch in tables}
        places = [Place(w.name, w.position, w.tolerance or 0.0) for w in tables if w.position is not None]
        self.known = [Known(w.position, w.tolerance, w.group) for w in tables if w.known and w.position is not None]
        known = {watch.name for watch in tables if watch.known}
        self._known_places = [place for place in places if place.name in known]
        self._places = [place for place in places if place.name not in known]
        kept = earlier.lasers if earlier else {}
        self.lasers = {w: kept.get(w) or LaserWatch(w) for w in tables if w.laser}
        self._derived = [DerivedWatch(watch, inputs) for watch, inputs in watching.derived()]

    def read(self, scan: Readings, settings: Mapping[str, object]) -> dict[str, Reading]:
        """Return the readings by name, in the config's order."""
        scan.by_name = self._unread.copy()
        # Lasers come first, since the errors of the other watches need the last forced fit to be their own.
        for watch, laser in self.lasers.items():
            scan.by_name[watch.name] = laser.read(scan)
        read_lines(self._places + read_known(self._known_places, scan) if self.known else self._places, scan)
        for derived in self._derived:
            scan.by_name[derived.name] = derived.read(scan, settings)
        return scan.by_name
