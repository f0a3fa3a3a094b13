"""Knows which keys of [instrument] are secret, and which can change the scans."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import msgspec

from linestream.base.text import encodable

# These say how to reach the instrument, and change nothing in its scans.
LINK_KEYS = frozenset({"timeout", "baud", "power_up_baud", "user", "password_file", "ledger"})
# These set how often scans come.
PACE_KEYS = frozenset({"rate", "settle", "loop"})
_EXPOSURE_KEYS = frozenset({"exposure", "averages"})
_SECRET_KEY = re.compile("(password|passphrase|secret|token)$", re.IGNORECASE)


class InstrumentTable(dict[str, Any]):
    """The driver validates the keys. Passwords enter no digest, and so never count as an edit."""

    def __repr__(self) -> str:
        return f"InstrumentTable({self._public})"

    @property
    def has_secret(self) -> bool:
        return any(value for key, value in self.items() if _SECRET_KEY.search(key))

    @property
    def digest(self) -> str:
        return _digest(self._public)

    @property
    def key_digests(self) -> dict[str, str]:
        return {key: _digest(value) for key, value in self._public.items()}

    @property
    def optics_digest(self) -> str:
        """It changes only with the keys that may change the shape of a line."""
        ignored = LINK_KEYS | PACE_KEYS | _EXPOSURE_KEYS
        return _digest({key: value for key, value in self._public.items() if key not in ignored})

    def edited_since(self, key_digests: Mapping[str, str]) -> set[str]:
        """Return the keys that differ from those of an earlier table."""
        return {key for key, _ in self.key_digests.items() ^ key_digests.items()}

    def without_secrets(self, message: object) -> str:
        """Make a driver's message fit for a log or a client. An instrument may echo what it was sent."""
        text = str(message)
        for key, value in self.items():
            if _SECRET_KEY.search(key) and (secret := str(value).strip()):
                for spelling in (secret, repr(secret)[1:-1], repr(secret.encode())[2:-1]):
                    text = text.replace(spelling, "***")
        return encodable(text)

    @property
    def _public(self) -> dict[str, Any]:
        return {key: value for key, value in self.items() if not _SECRET_KEY.search(key)}


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:16]
