"""Makes the changes that the control socket orders, and keeps them over restarts and edits of [instrument]."""

import logging
from collections.abc import Mapping

from linestream.daemon.acquisition.connection import Connection
from linestream.daemon.acquisition.corrector import Corrector, differing_settings
from linestream.daemon.acquisition.saved_state import Adjustments, SavedState
from linestream.daemon.config.correction_files import CorrectionFiles, CorrectionKind
from linestream.daemon.config.instrument import LINK_KEYS
from linestream.daemon.health import Warnings
from linestream.drivers.driver import DriverConfigError
from linestream.drivers.scan import Scan, Setting

log = logging.getLogger(__name__)


class Adjuster:
    """It takes up the adjustments of the run before. Only the acquisition's thread calls the methods."""

    def __init__(self, connection: Connection, corrector: Corrector, saved: SavedState, warnings: Warnings) -> None:
        self._connection, self._corrector, self._saved, self._warnings = connection, corrector, saved, warnings
        self._settings: dict[str, Setting] = {}
        if loaded := saved.load(connection.table):
            self._carry_over(*loaded, corrector.files)

    def configure(self, changes: Mapping[str, Setting]) -> None:
        """Change settings. Raises DriverConfigError, or whatever a fault of the instrument does."""
        self._connection.configure(changes)
        log.info("settings changed: %s", dict(changes))
        self._settings |= changes
        self._warnings.clear("discarded")
        self._save()

    def take(self, kind: CorrectionKind, mean: Scan | None) -> None:
        """Put a dark or a reference in force, or with None forget it. Raises CorrectionError."""
        self._corrector.take(kind, mean)
        self._warnings.clear("discarded")
        self._save()

    def reload(self, connection: Connection, files: CorrectionFiles) -> None:
        """Go on with these files, and with a connection that may be new."""
        old, self._connection = self._connection, connection
        if connection is old:
            self._corrector.use(files, self._corrector.taken)
            self._save()
        else:
            edited = connection.table.edited_since(old.table.key_digests)
            self._carry_over(Adjustments(self._settings, self._corrector.taken), edited, files)

    def _carry_over(self, old: Adjustments, edited: set[str], files: CorrectionFiles) -> None:
        """Apply to a new driver what still holds after these keys have been edited.

        A setting that was edited itself takes its new value. A dark or a reference knows which settings it suits.
        """
        kept = old._replace(settings={key: value for key, value in old.settings.items() if key not in edited})
        if kept.names() and (others := edited - LINK_KEYS - {*self._connection.settings, *old.settings}):
            cause = f"the edit of {', '.join(sorted(others))} under [instrument] may change the scans"
            self._note_discarded(f"{', '.join(kept.names())}, since {cause}")
            kept = Adjustments({}, {})
        if kept.names():
            try:
                self._connection.configure(kept.settings)
            except DriverConfigError as error:
                self._note_discarded(f"{', '.join(kept.settings)}: {error}")
                kept = kept._replace(settings={})
        self._settings = dict(kept.settings)
        self._corrector.use(files, kept.taken)
        if kept.names():
            log.info("kept %s", ", ".join(kept.names()))
        if overridden := edited & {*old.settings}:
            log.info("the config's %s is in force again", ", ".join(sorted(overridden)))
        # This is saved also when nothing is left, or undoing the edit would bring an old dark back.
        self._save()

    def _note_discarded(self, what: str) -> None:
        self._warnings.note("discarded", self._connection.table.without_secrets(f"discarded {what}"))

    def _save(self) -> None:
        configured = self._connection.configured
        self._corrector.changed_settings = differing_settings(configured, configured | self._settings)
        self._saved.save(self._connection.table, Adjustments(dict(self._settings), self._corrector.taken))
