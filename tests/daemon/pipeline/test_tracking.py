import csv

import pytest

from linestream import Line
from linestream.daemon.config.loading import load_analysis
from linestream.sim_instrument.scenes import make_scene
from linestream.tracking.line_table import LineTable


def test_tracks_and_names_reach_stream_and_export_and_follow_a_reload(bench, cli):
    (bench.folder / "known.csv").write_text("position,name\n10,=lamp\n")
    bench.start(names={"file": "known.csv"})
    subscriber = bench.subscribe(since="start")
    assert [(line.track, line.name) for line in subscriber.receive(60).lines] == [(1, None), (2, "=lamp")]
    bench.script("shutter")
    bench.result_when(subscriber, lambda result: len(result.lines) == 1)
    bench.script("light")
    assert [line.track for line in bench.result_when(subscriber, lambda result: len(result.lines) == 2).lines] == [1, 2]
    rows = csv.DictReader(cli("export", bench.config, "--format", "csv").stdout.splitlines())
    assert {(row["track"], row["name"]) for row in rows} == {("1", ""), ("2", "'=lamp")}

    (bench.folder / "known.csv").write_text("position,name\n5,pattern\n")
    bench.ask("reload")
    result = bench.result_when(subscriber, lambda result: result.lines[0].name)
    assert [(line.track, line.name) for line in result.lines] == [(1, "pattern"), (2, None)]


def test_wavelengths_on_an_axis_of_frequencies_are_named_as_a_fault(bench, cli):
    instrument = {"driver": "sim", "scene": "laser-modes"}
    config = bench.configure(instrument, make_scene("laser-modes").calibration, names={"species": ["ar"]})
    assert "names: the known lines are wavelengths" in cli("check", config).stderr
    bench.launch()
    assert "the axis is in" in bench.published(1)["warnings"]["names"]


@pytest.mark.parametrize(("table", "name"), [("", "Ar I 763.721"), ("vacuum = false", None)])
def test_names_are_in_the_medium_of_the_calibration_unless_the_config_says_otherwise(tmp_path, table, name):
    (config := tmp_path / "names.toml").write_text(f'[names]\nspecies = ["ar"]\n{table}')
    namer = load_analysis(config)[0].naming.namer("nm", "vacuum")
    (lines := LineTable()).read([Line(763.72, 0.001, 1.0, 0.1)], 0.0)
    lines.width[0] = 0.1
    assert namer.name(lines) == [name]
