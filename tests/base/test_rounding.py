"""A value is printed with the digits that its error supports."""

import pytest

from linestream.base.rounding import with_sigma


@pytest.mark.parametrize(
    ("value", "sigma", "texts"),
    [
        (750.38712, 0.0123, ("750.387", "0.012")),
        (1080.4, 93.0, ("1080", "93")),
        (1.550012e-6, 2.3e-12, ("1.5500120e-06", "2.3e-12")),
        (3.0, 0.0, ("3", "0")),
    ],
)
def test_a_value_is_rounded_at_its_sigma(value, sigma, texts):
    assert with_sigma(value, sigma) == texts
