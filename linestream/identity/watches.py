"""Reads all the watches of a config in a scan."""

from collections.abc import Sequence

from linestream.identity.fields import Reading, unmeasured
from linestream.identity.laser import read_laser
from linestream.identity.line_watches import LineWatches
from linestream.identity.survey import Survey
from linestream.identity.tables import WatchTable


class Watches:
    """It keeps nothing from scan to scan."""

    def __init__(self, tables: Sequence[WatchTable]) -> None:
        self._tables = tables
        self._places = [(each.name, each.position, each.tolerance) for each in tables if each.position is not None]

    def read(self, survey: Survey) -> dict[str, Reading]:
        """By name, in the config's order."""
        lines = LineWatches(self._places, survey)
        readings = lines.readings
        for watch in self._tables:
            if watch.ratio:
                readings[watch.name] = lines.ratio(*watch.ratio)
            elif watch.spacing:
                readings[watch.name] = lines.spacing(*watch.spacing)
        # Last, since a laser's limit takes the place of the line watches' forced fit.
        return {each.name: read_laser(each, survey) if each.laser else readings[each.name] for each in self._tables}

    def unmeasured(self) -> dict[str, Reading]:
        return {watch.name: unmeasured(watch.kind) for watch in self._tables}
