import json

import numpy as np
import pytest
from synthetic import AXIS, ORDER, airy, noisy, spectrum

from linestream import Solver, parse_calibration
from linestream.sim_instrument.scenes import make_scene
from linestream.tracking.fields import BLANKS, FIELDS

ROUGH = {"tolerance": 0.03, "background": "smooth", "detector": ""}


def test_a_found_line_is_reported_as_it_stands_in_the_result(stage):
    keys = stage({"line": 20.3, "blank": 40, "strict": {"position": 20.3, "tolerance": 0.1}})(
        noisy(spectrum([20], 500))
    )
    (line,), watched = keys["lines"], keys["watched"]
    shared = watched["line"].keys() & line.keys()
    assert {key: watched["line"][key] for key in shared} == {key: line[key] for key in shared}
    assert shared >= {"intensity", "intensity_sigma", "position", "track"}
    assert [(each["found"], each["detected"]) for each in watched.values()] == [(1, 1), (0, 0), (0, 0)]
    assert (watched["blank"]["position"], watched["strict"]["flags"]) == (None, ("blended",))
    assert all(list(each) == list(BLANKS["line"]) for each in watched.values())


@pytest.mark.parametrize("settings", [{}, ROUGH], ids=["exact", "rough"])
def test_errors_are_true_from_nothing_through_the_threshold_of_the_search(stage, assert_true_errors, settings):
    truths = {"none": 0, "faint": 1, "marginal": 2.3, "clear": 5}
    places = dict(zip(truths, (10, 20, 40, 50), strict=True))
    watched = stage(places, **settings).series(spectrum([*places.values(), 30], [*truths.values(), 300]), 300)
    for name, truth in truths.items():
        # The sigma also allows for errors of shape, which this scene lacks, so its noise must match the scatter.
        assert_true_errors(watched[name], "intensity", truth, least=0.75 if settings and name == "clear" else 0.8)
        assert np.std(watched[name]["intensity"]) == pytest.approx(
            np.median(watched[name]["intensity_noise"]), rel=0.15
        )
    assert 0.1 < watched["marginal"]["found"].mean() < 0.9
    assert watched["marginal"]["detected"].mean() > watched["marginal"]["found"].mean() + 0.1
    assert watched["clear"]["detected"].all()


@pytest.mark.parametrize("name", ["grating", "rough"])
def test_blank_places_are_detected_no_more_often_than_three_sigmas_allow(stage, name):
    """Normal noise does that 0.135 % of the time. A third of the places are beside a line."""
    scene, rng = make_scene(name), np.random.default_rng(0)
    trials = np.sort(np.r_[np.arange(370, 990, 7.0), scene.positions + 2.5])
    places = trials[(abs(trials[:, None] - scene.positions).min(axis=1) > 2.4) & (np.diff(trials, prepend=0) > 2)]
    run = stage({str(place): place for place in places.tolist()})
    run.calibration = parse_calibration(scene.calibration)
    run.solver = Solver(run.calibration, scene.axis)
    readings = [each for _ in range(80) for each in run(scene.draw(rng))["watched"].values()]
    assert len(readings) > 5000
    assert np.mean([each["detected"] for each in readings]) < 0.003
    assert np.mean([abs(each["intensity"]) < 2 * each["intensity_sigma"] for each in readings]) > 0.94


def test_a_bright_line_is_detected_however_doubtful_its_shape(stage):
    (line,) = stage({"a": 20}, tolerance=0.5)(noisy(spectrum([20], 5000)))["watched"].values()
    assert line["detected"]
    assert line["intensity"] < 3 * line["intensity_sigma"]


def test_ratios_and_spacings_of_a_blend_need_their_covariance(stage, assert_true_errors):
    watches = {"a": 20, "b": 20.6, "ratio": {"ratio": ["a", "b"]}, "spacing": {"spacing": ["a", "b"]}}
    watched = stage(watches).series(spectrum([20, 20.6], [300, 150]))
    assert_true_errors(watched["ratio"], "ratio", 2)
    assert_true_errors(watched["spacing"], "spacing", 0.6)
    a, b = watched["a"], watched["b"]
    apart = 2 * np.hypot(a["intensity_sigma"] / 300, b["intensity_sigma"] / 150)
    assert np.median(watched["ratio"]["ratio_sigma"] / apart) > 1.25
    assert np.median(watched["spacing"]["spacing_sigma"] / np.hypot(a["position_sigma"], b["position_sigma"])) < 0.7


@pytest.mark.parametrize(
    ("gap", "intensities"), [(0.7, (300, 200)), (0.8, (1000, 500)), (1, (1e4, 1e4)), (1.3, (1000, 500))]
)
def test_the_noise_of_a_ratio_and_a_spacing_is_their_scatter(stage, gap, intensities):
    """With the correlation of the whole errors in place of the noise's own, these are off by up to 1.6 either way."""
    watches = {"a": 20, "b": 20 + gap, "ratio": {"ratio": ["a", "b"]}, "spacing": {"spacing": ["b", "a"]}}
    clean = spectrum([20, 20 + gap], intensities) + spectrum([5, 10, 35, 42, 50], intensities[0])
    watched = stage(watches, **ROUGH).series(clean)

    def scatter_over_noise(name, field):
        return watched[name][field].std() / np.median(watched[name][f"{field}_noise"])

    assert scatter_over_noise("spacing", "spacing") == pytest.approx(1, abs=0.18)
    # As true as the solver's own figures for the two lines are.
    assert scatter_over_noise("ratio", "ratio") == pytest.approx(scatter_over_noise("b", "intensity"), abs=0.15)
    for name, truth in (("ratio", intensities[0] / intensities[1]), ("spacing", -gap)):
        assert np.mean(abs(watched[name][name] - truth) < 2 * watched[name][f"{name}_sigma"]) > 0.95


@pytest.mark.parametrize("more", ["", '[solver]\nmethod = "paper"'], ids=["refine", "paper"])
def test_holding_the_axis_adds_no_error_to_a_spacing(stage, more):
    watches, values = {"a": 20, "b": 40, "spacing": {"spacing": ["a", "b"]}}, noisy(spectrum([20, 40, 50], 200))
    free = stage(watches, more=more)(values)["watched"]
    held = stage(watches | {"anchor": {"position": 50.1, "hold_axis": True}}, more=more)(values)["watched"]
    assert held["a"]["position_sigma"] > 1.2 * free["a"]["position_sigma"]
    assert held["spacing"]["spacing_sigma"] == pytest.approx(free["spacing"]["spacing_sigma"])


@pytest.mark.parametrize("settings", [{}, ROUGH], ids=["exact", "rough"])
def test_ratios_do_not_depend_on_the_unit_of_the_samples(stage, settings):
    run = stage({"a": 20, "b": 21, "ratio": {"ratio": ["a", "b"]}}, **settings | {"detector": ""})
    usual, *others = (run(size * noisy(spectrum([20, 21], 200)))["watched"]["ratio"] for size in (1, 1e-200, 1e200))
    for each in others:
        assert [each[key] for key in FIELDS["ratio"]] == pytest.approx(
            [usual[key] for key in FIELDS["ratio"]], rel=0.01
        )


def test_a_ratio_may_have_a_line_above_that_is_not_found(stage, assert_true_errors):
    watches = {
        "a": 20,
        "b": 40,
        "down": {"ratio": ["a", "b"]},
        "up": {"ratio": ["b", "a"]},
        "s": {"spacing": ["a", "b"]},
    }
    watched = stage(watches).series(spectrum([20, 40], [0.3, 100]))
    assert_true_errors(watched["down"], "ratio", 0.003)
    assert np.isnan(watched["up"]["ratio"]).mean() > 0.95
    assert np.isnan(watched["s"]["spacing"]).all()


def test_two_faint_lines_in_one_blend_do_not_count_each_others_light(stage, assert_true_errors):
    watched = stage({"a": 20, "b": 20.6, "again": 20}).series(spectrum([20], 0.8))
    assert_true_errors(watched["a"], "intensity", 0.8)
    assert_true_errors(watched["b"], "intensity", 0)
    assert np.array_equal(watched["again"]["intensity"], watched["a"]["intensity"])


def test_watches_on_one_unresolved_line_say_so_and_have_no_ratio(stage):
    watches = {"a": 19.9, "b": 20.1, "ratio": {"ratio": ["a", "b"]}, "spacing": {"spacing": ["a", "b"]}}
    watched = stage(watches)(noisy(spectrum([19.9, 20.1], 20)))["watched"]
    assert [each["flags"] for each in watched.values()] == [("shared",)] * 4
    assert (watched["ratio"]["ratio"], watched["spacing"]["spacing"]) == (None, None)


def test_a_line_at_one_of_two_close_watches_is_no_evidence_for_the_other(stage, assert_true_errors):
    watched = stage({"hydrogen": 20.02, "deuterium": 20.4}).series(spectrum([20], 200))
    assert_true_errors(watched["hydrogen"], "intensity", 200)
    assert_true_errors(watched["deuterium"], "intensity", 0)
    assert watched["deuterium"]["detected"].mean() < 0.02
    assert watched["hydrogen"]["flags"][0] == watched["deuterium"]["flags"][0] == ("blended",)


def test_a_line_that_is_split_in_two_keeps_all_its_light(stage):
    run = stage({"a": 20}, tolerance=0.03)
    clean = spectrum([5, 12, 30, 38, 45, 53], 600) + spectrum([19.77, 20.23], 150)
    watched = run.series(clean, 40)["a"]
    assert sum("unresolved" in flags for flags in watched["flags"]) > 10
    assert np.all(abs(watched["intensity"] - 300) < 2 * watched["intensity_sigma"])
    assert np.all(abs(watched["position"] - 20) < 2 * watched["position_sigma"])
    assert (watched["intensity_sigma"].max(), watched["position_sigma"].max()) < (15, 0.03)


def test_close_lines_share_the_error_of_the_axis(stage):
    watches = {"a": 10, "b": 12, "c": 55, "near": {"spacing": ["a", "b"]}, "far": {"spacing": ["a", "c"]}}
    watched = stage(watches, more="[axis]\nerror = [[0, 0.1]]")(noisy(spectrum([10, 12, 55], 1000)))["watched"]
    assert watched["near"]["spacing_sigma"] < 0.03
    assert watched["far"]["spacing_sigma"] == pytest.approx(0.1 * np.sqrt(2), rel=0.01)


@pytest.mark.parametrize(
    ("sign", "settings"),
    [(-1, {"more": "[solver]\nabsorption = true"}), (1, {"more": "[solver]\nmin_snr = 50"}), (3, {"gain": 3})],
    ids=["absorption", "below min_snr", "gain"],
)
def test_the_calibration_holds_for_lines_that_are_not_in_the_result(stage, assert_true_errors, sign, settings):
    size = 20 if "min_snr" in settings.get("more", "") else 1 / abs(sign)
    watched = stage({"a": 20}, **settings).series(sign * spectrum([20, 40], [size, 200]), 100)["a"]
    assert watched["found"].mean() < 0.1
    assert_true_errors(watched, "intensity", size)


def test_positions_wrap_round_an_order_and_count_from_the_reference(stage, assert_true_errors):
    watches = {"red": -8, "faint": 15, "carrier": 0, "spacing": {"spacing": ["red", "carrier"]}}
    run = stage(watches, axis=ORDER, shape="airy", fsr=40, more='[axis]\nreference = "strongest"')
    watched = run.series(airy([3, 35, 18], [300, 50, 0.7]), 150)
    assert_true_errors(watched["red"], "position", -8)
    assert_true_errors(watched["spacing"], "spacing", 8)
    assert_true_errors(watched["faint"], "intensity", 0.7)


@pytest.mark.parametrize(
    "values",
    [np.full(AXIS.size, np.nan), np.zeros(AXIS.size), 1e300 * noisy(spectrum([20, 40], 50)), 1e-300 * noisy(0 * AXIS)],
    ids=["no data", "flat", "huge", "tiny"],
)
def test_any_scan_gives_every_watch_and_finite_numbers(stage, values):
    watches = {"a": 20, "b": 40, "far": 1e308, "r": {"ratio": ["a", "b"]}, "s": {"spacing": ["a", "far"]}}
    watched = stage(watches | {"laser": {"laser": True}}, detector="")(values)["watched"]
    assert list(json.loads(json.dumps(watched, allow_nan=False))) == [*watches, "laser"]
    assert watched["far"]["flags"] == ("unmeasured",)


def test_the_papers_method_measures_what_it_finds(stage):
    run = stage({"a": 20, "b": 40, "r": {"ratio": ["a", "b"]}, "blank": 30}, more='[solver]\nmethod = "paper"')
    watched = run(noisy(spectrum([20, 40], [200, 100])))["watched"]
    assert watched["r"]["ratio"] == pytest.approx(2, abs=4 * watched["r"]["ratio_sigma"])
    assert watched["blank"]["flags"] == ("unmeasured",)


def test_a_held_axis_follows_drift_a_jump_and_an_absence(stage):
    run = stage({"anchor": {"position": 20, "hold_axis": True}, "faint": 30, "other": 45})
    drifts = [*np.linspace(0.2, 3, 10), 8, 8, 8]
    for scan, drift in enumerate(drifts):
        is_absent = scan == len(drifts) - 2
        keys = run(noisy(spectrum(np.add([20, 30, 45, 10], drift), [500 * (not is_absent), 1, 300, 200]), seed=scan))
        assert keys["axis_shift"] == pytest.approx(-drift, abs=0.01)
        assert ("axis_not_held" in keys["flags"]) == is_absent
        assert keys["watched"]["other"]["position"] == keys["lines"][-1]["position"] == pytest.approx(45, abs=0.01)
        assert keys["watched"]["faint"]["intensity"] == pytest.approx(1, abs=2)
        assert run.result.axis == pytest.approx(AXIS + keys["axis_shift"])
        assert [line.position for line in run.result.lines] == [line["position"] for line in keys["lines"]]
        assert list(run.result.flags) == keys["flags"]


def test_a_held_axis_carries_the_errors_of_its_anchors(stage, assert_true_errors):
    anchors = {name: {"position": position, "hold_axis": True} for name, position in (("a", 10), ("b", 50))}
    watched = stage(anchors | {"bright": 30, "faint": 40}).series(spectrum([10.3, 30.3, 40.3, 50.3], [20, 900, 1, 40]))
    assert_true_errors(watched["bright"], "position", 30)
    assert_true_errors(watched["faint"], "intensity", 1)


def test_anchors_that_disagree_widen_the_errors_of_all_positions(stage):
    anchors = {name: {"position": position, "hold_axis": True} for name, position in (("a", 10), ("b", 35), ("c", 50))}
    truths = np.array([10, 20, 35, 42, 50])
    lines = stage(anchors)(noisy(spectrum(30 + 1.01 * (truths - 30), [900, 300, 200, 300, 600])))["lines"]
    misses = [(line["position"] - truth) / line["position_sigma"] for line, truth in zip(lines, truths, strict=True)]
    assert 0.7 < max(np.abs(misses)) < 2
    assert max(line["position_noise"] for line in lines) < 0.01


def test_a_stray_does_not_take_the_place_of_an_absent_anchor(stage):
    run = stage({"anchor": {"position": 20, "hold_axis": True}})
    for seed in range(4):
        run(noisy(spectrum([20, 40], 500), seed=seed))
    keys = run(noisy(spectrum([20.9, 40], [20, 500])))
    assert (keys["axis_shift"], keys["flags"]) == (pytest.approx(0, abs=0.01), ["axis_not_held"])


def test_a_held_order_stays_sorted_with_its_tracks_and_curves(stage):
    run = stage({"anchor": {"position": 20, "hold_axis": True}}, axis=ORDER, shape="airy", fsr=40)
    for step in range(12):
        keys = run(noisy(airy(np.add([20, 38], 0.4 * step), [300, 100]), seed=step))
        assert [(round(line["position"]), line["track"]) for line in keys["lines"]] == [(20, 1), (38, 2)]
        assert run.result.curve(0).max() == pytest.approx(3 * run.result.curve(1).max(), rel=0.05)
