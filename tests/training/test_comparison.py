import base64
import json
import re
import shutil

import pytest

from necf_jax import InputError
from necf_jax.cli.main import main
from necf_jax.models.checkpoint_file import COMMIT_FILE, PROGRESS
from necf_jax.training.comparison import compare_runs, tables
from necf_jax.training.plan import RUN, saved_progress


def write_run(folder, config=(), log=(), data=None, network=None):
    """A run folder. With `data` it has the record of a checkpoint at step 10."""
    folder.mkdir(parents=True)
    config = {"init": "", "simulation": {"scenes": ""}, **dict(config)}
    RUN.write(folder, {"config": config})
    if log:
        (folder / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in log))
    if data:
        (folder / "checkpoints/10/progress").mkdir(parents=True)
        (folder / "checkpoints/10" / COMMIT_FILE).touch()
        record = {"config": config, "network": network or {}, "data": data, "step": 10}
        PROGRESS.write(folder / "checkpoints/10/progress", record | {"best_step": None, "best_score": None})
    return folder


def validation(step, eer, loss=1.0, separation=1.0):
    return {"step": step, "validation_loss": loss, "validation_eer": eer, "validation_separation": separation}


def losses(*steps):
    return [{"step": step, "loss": 10 / step} for step in steps]


def test_the_command_prints_differences_progress_and_curves(tmp_path, capsys):
    log = [*losses(10, 20), validation(20, 0.25), *losses(30, 40), validation(40, 0.3)]
    first = write_run(tmp_path / "first", {"seed": 0, "rate": 3e-4}, log, "a" * 64)
    second = write_run(tmp_path / "second", {"seed": 0, "rate": 0.01, "init": "default"}, losses(20, 25))
    assert main(["runs", str(first), str(second)]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "Differences  first   second",
        'init         ""      default',
        "rate         0.0003  0.01",
        "",
        "Progress                 first  second",
        "last step                40     25",
        "last checkpoint          10     –",
        "best step                20     –",
        "  validation_eer         0.25   –",
        "  validation_loss        1      –",
        "  validation_separation  1      –",
        "",
        "Curves                     first   second",
        "loss by step 10            1       –",
        "loss by step 20            0.5     0.5",
        "loss by step 25            0.5     0.4",
        "loss by step 30            0.3333  –",
        "loss by step 40            0.25    –",
        "validation_eer by step 20  0.25    –",
        "validation_eer by step 40  0.3     –",
    ]
    assert main(["runs", str(first), str(second), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == compare_runs([first, second])


def test_keys_of_the_users_own_differ_by_value_or_by_absence(tmp_path):
    a = write_run(tmp_path / "a", {"own": {"deep": {"sizes": [1, 2]}, "none": None, "same": [3]}})
    b = write_run(
        tmp_path / "b", {"own": {"deep": {"sizes": [1, 3]}, "same": [3]}, "loss": {"separation": 2}}
    )
    assert compare_runs([a, b])["differences"] == {
        "loss.separation": {"a": 0, "b": 2},
        "own.deep.sizes": {"a": [1, 2], "b": [1, 3]},
        "own.none": {"a": None},
    }


def test_runs_of_earlier_releases_do_not_differ_by_the_keys_added_since(fixtures):
    found = compare_runs([fixtures / "run-v1", fixtures / "run-v2"])
    assert tables(found) == [
        [["The configs do not differ."]],
        [
            ["Progress", "run-v1", "run-v2"],
            ["last step", "2", "2"],
            ["last checkpoint", "2", "2"],
            ["best step", "–", "–"],
        ],
        [["Curves", "run-v1", "run-v2"], ["loss by step 2", "0.8713", "0.8712"]],
    ]


def test_other_data_and_networks_show_without_importing_a_class(tmp_path):
    runs = [
        write_run(tmp_path / name, {"model": {"depth": depth}}, (), data, network | {"depth": depth})
        for name, depth, data, network in [
            ("a", 2, "a" * 64, {"architecture": "dncnn"}),
            ("b", 3, "simulator", {"architecture": "nowhere.Net", "sizes": [1, 2]}),
            ("unsaved", 3, None, {}),
        ]
    ]
    assert tables(compare_runs(runs))[0][1:] == [
        ["model.depth", "2", "3", "3"],
        ["(data)", "a" * 12, "simulator", "–"],
        ["(network) architecture", "dncnn", "nowhere.Net", "–"],
        ["(network) sizes", "–", "[1, 2]", "–"],
    ]
    assert tables(compare_runs(runs[1:]))[0] == [["The configs do not differ."]]


@pytest.mark.parametrize(
    ("log", "best"),
    [
        ([validation(1, 0.2, 0.1), validation(2, 0.1, 0.9), validation(3, 0.3, 0.1)], 1),
        ([validation(1, 0.1, 0.9), validation(2, 0.1, 0.5), validation(3, 0.1, 0.5)], 1),
        ([{"step": 1, "validation_loss": 0.5}, {"step": 2, "validation_loss": 0.6}], 0),
        ([validation(0, 0.2, separation=3), validation(1, 0.1, separation=2)], 0),
        ([validation(0, 0.2, 0.1, separation=3), validation(1, 0.2, 0.9, separation=4)], 1),
    ],
    ids=["by EER", "then by loss", "without EER", "the start is not beaten", "the start is beaten"],
)
def test_the_best_validation(tmp_path, log, best):
    assert compare_runs(write_run(tmp_path / "run", log=log))["runs"]["run"]["best"] == log[best]


@pytest.mark.slow
def test_the_best_step_is_the_one_that_training_chose(unbroken_run):
    (run,) = compare_runs([unbroken_run])["runs"].values()
    saved = saved_progress(unbroken_run)
    assert (run["step"], run["best"]["step"]) == (saved.step, saved.best_step)


def test_a_killed_run_loses_only_its_last_line_and_is_not_changed(fixtures, tmp_path):
    run = shutil.copytree(fixtures / "run-v2", tmp_path / "run")
    (run / "checkpoints/4").mkdir()
    log = '{"step": 2, "loss": 0.5}\n{"step": 4, "loss": 0.25}\n{"step": 6, "lo'
    (run / "metrics.jsonl").write_text(log)
    found = compare_runs([run])["runs"]["run"]
    assert (found["step"], found["checkpoint_step"]) == (4, 2)
    assert found["curves"] == {"loss": [[2, 0.5], [4, 0.25]]}
    assert (run / "metrics.jsonl").read_text() == log and (run / "checkpoints/4").is_dir()


def test_one_run_that_has_logged_nothing(tmp_path):
    found = compare_runs([write_run(tmp_path / "new")], tmp_path / "page.html")
    assert tables(found) == [
        [["Progress", "new"], ["last step", "0"], ["last checkpoint", "–"], ["best step", "–"]]
    ]
    assert "<img" not in (tmp_path / "page.html").read_text()


def test_names_are_as_long_as_tells_the_runs_apart(tmp_path, monkeypatch):
    a, b = write_run(tmp_path / "a/x/run"), write_run(tmp_path / "b/x/run")
    monkeypatch.chdir(a)
    assert list(compare_runs([".", b, a, "../run/"])["runs"]) == ["a/x/run", "b/x/run"]


def test_the_page_has_a_chart_of_each_metric_with_the_runs_that_logged_it(tmp_path):
    a = write_run(tmp_path / "<a>", {"note": "<b>"}, [{"step": 1, "$<own>^$": 2.0, "loss": 1.0}])
    b = write_run(tmp_path / "b\x1b", log=losses(1, 2))
    out = tmp_path / "new/page.html"
    assert main(["runs", str(a), str(b), "--out", str(out)]) == 0
    page = out.read_text()
    charts = re.findall(r'<figcaption>(.*?)</figcaption><img alt=".*?" src="data:.*?,(.*?)">', page)
    colours = [
        (title, [colour in base64.b64decode(chart) for colour in (b"#0072b2", b"#d55e00")])
        for title, chart in charts
    ]
    assert colours == [("loss", [True, True]), ("$&lt;own&gt;^$", [True, False])]
    assert '#0072b2"></i>&lt;a&gt;<' in page and r'#d55e00"></i>b\x1b<' in page
    assert "<td>note</td><td>&lt;b&gt;</td><td>–</td>" in page


def test_a_page_replaces_only_an_earlier_page(tmp_path):
    a, b = write_run(tmp_path / "a"), write_run(tmp_path / "b")
    compare_runs([a], tmp_path / "page.html")
    compare_runs([b], tmp_path / "page.html")
    assert "<td>Progress</td><td>b</td>" in (tmp_path / "page.html").read_text()
    for out in (a, a / RUN.name):
        with pytest.raises(InputError, match="is not a page of runs, and is kept"):
            compare_runs([a], out)


def test_what_is_no_run_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "missing", tmp_path / "file"):
        assert main(["runs", str(path)]) == 2
        assert f"{path}: is not a training run" in capsys.readouterr().err
    RUN.write(tmp_path, {})
    with pytest.raises(InputError, match="'config' is missing"):
        compare_runs([tmp_path])
    with pytest.raises(InputError, match="at least one"):
        compare_runs([])
