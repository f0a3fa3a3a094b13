import numpy as np
import pytest

from linestream import Line
from linestream.tracking.line_table import LineTable
from linestream.tracking.tracks import Tracks


def follow(tracker, scan, period=0):
    """A scan has positions, or pairs of position and intensity. The FWHM is 1."""
    pairs = [line if isinstance(line, tuple) else (line, 100.0) for line in scan]
    (table := LineTable()).read([Line(x, 0.01, z, 1.0) for x, z in pairs], period)
    np.asarray(table.width)[:] = 1.0
    return tracker.follow(table)


@pytest.mark.parametrize(
    ("scans", "expected"),
    [
        pytest.param([[5, 9], [1, 5, 9]], [3, 1, 2], id="a new line shifts no other"),
        pytest.param([[5, 5.5], [5.5]], [2], id="a neighbour does not stand in"),
        pytest.param([[5, 5.5], [], [5.5], [5, 5.5]], [1, 2], id="a line returns"),
        pytest.param([[5, 9]] * 3 + [[9]] * 50 + [[5, 9]], [1, 2], id="an established line returns after long"),
        pytest.param([[5, 9]] + [[9]] * 50 + [[5, 9]], [3, 2], id="a stray line is forgotten"),
        pytest.param([[5, 5.5], [(5.24, 200)], [4.97, 5.5]], [1, 2], id="a pair merges and splits"),
        pytest.param([[5]] * 9 + [[(4.8, 60), (5.2, 40)], [(5.05, 100)]], [1], id="a false split heals"),
        pytest.param([[5, 5.3], [5.4, 5.7]], [1, 2], id="a pair moves together"),
        pytest.param([[5, 20], [5.3, 20], [5.6, 20], [5.9, 20], [6.2, 20]], [1, 2], id="one line drifts"),
        pytest.param([[5, 9, 20], [5, 13, 20]], [1, 4, 3], id="a far line is another"),
        pytest.param([[5, 9, 20], [9, 13, 24]], [1, 2, 3], id="all jump by a spacing"),
        pytest.param([[(5, 9), (7, 90), (9, 30)], [(8, 9), (10, 90), (12, 30)]], [1, 2, 3], id="a comb jumps"),
        pytest.param([[5], [50]], [1], id="a lone laser jumps"),
        pytest.param([[5], [(50, 1)], [5]], [1], id="a faint stray is not the laser"),
        pytest.param([[5, 9, 20], [(2, 1)], [], [12, 16, 27]], [1, 2, 3], id="all return elsewhere"),
        pytest.param([[5, 9, 20, 30]] * 3 + [[12, 27, 37], [12, 16, 27, 37]], [1, 2, 3, 4], id="the absent move too"),
        pytest.param([[(5, 100), (5.4, 25)], [(5.1, 400), (5.5, 100)]], [1, 2], id="the exposure changes"),
    ],
)
def test_a_track_stays_with_its_line(scans, expected):
    tracker = Tracks()
    assert [follow(tracker, scan) for scan in scans][-1] == expected


def test_lines_keep_their_tracks_around_a_free_spectral_range():
    tracker = Tracks()
    for step in range(60):
        modes = sorted(((start + 0.7 * step) % 20, level) for start, level in ((3, 10), (9, 50), (16, 200)))
        numbers = follow(tracker, modes, period=20)
        assert {level: number for (_, level), number in zip(modes, numbers, strict=True)} == {10: 1, 50: 2, 200: 3}


def test_a_crowded_flickering_spectrum_keeps_its_tracks_through_drift_and_jumps():
    rng, tracker = np.random.default_rng(0), Tracks()
    places, levels = np.cumsum(rng.uniform(0.8, 8, 100)), 10 ** rng.uniform(0, 3, 100)
    numbers = [set() for _ in places]
    for scan in range(300):
        places = places + rng.normal(0, 0.05) + (rng.uniform(-30, 30) if scan % 40 == 39 else 0)
        shown = np.flatnonzero((rng.random(100) < 0.9) | (scan < 3))
        seen = zip(
            places[shown] + rng.normal(0, 0.03, shown.size), levels[shown] * rng.normal(1, 0.1, shown.size), strict=True
        )
        for line, number in zip(shown, follow(tracker, list(seen)), strict=True):
            numbers[line].add(number)
    assert numbers == [{number} for number in range(1, 101)]


def test_memory_is_bounded_and_no_number_is_used_twice():
    tracker, given = Tracks(max_absent=20), []
    for turn in range(100):
        given += [follow(tracker, [(0, 1e4), (3, 1e4), 10 * (turn + 1)])[-1] for _ in range(3)][:1]
    assert (given, follow(tracker, [(0, 1e4), (3, 1e4), 10])) == (list(range(3, 103)), [1, 2, 103])
