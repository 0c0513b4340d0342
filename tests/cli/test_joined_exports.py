"""Readings and a log from different systems give what one tidy export gives."""

import json
import tomllib
from pathlib import Path

import pandas
import pytest

from qarma.cli.loading import load_histories
from qarma.core import InputError, backtest, inspect
from qarma.core.base.cache import Cache
from qarma.core.files import parts
from qarma.core.files.options import FileOptions
from qarma.core.histories.pieces import chunked, reading
from qarma.core.options import Options
from tests.support.fleets import make_plant
from tests.support.intake import produce, propose, read_flags, run, take_in
from tests.support.tables import as_dictionaries

READINGS, LOG = make_plant()
READINGS, LOG = READINGS.drop(columns="is_down"), LOG.drop(columns="back").assign(failure=1)
FLAGS = ("--entity", "pump", "--target", "failure>=1", "--horizon", "12h")
GIVEN = {"entity": "pump", "target": "failure>=1", "horizon": "12h", "workers": 1}
FILES = ("readings.csv", "log.csv")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(readings=READINGS, log=LOG):
    for frame, name in zip((readings, log), FILES, strict=True):
        text = frame if isinstance(frame, str) else frame.to_csv(index=False)
        Path(name).write_text(text)
    return FILES


def read(*words):
    settings = read_flags(["backtest", *words])
    files = [word for word in words if Path(word).is_file()]
    return as_dictionaries(load_histories(settings, list(dict.fromkeys(files)))[0])


def dated(frame, form):
    return frame.assign(time=frame.time.dt.strftime(form))


def as_points(frame):
    return "".join(
        f"pumps,pump={row.pump} heat={row.heat},shake={row.shake},rpm={row.rpm} {row.time.value}\n"
        for row in frame.itertuples()
    )


IN_OSLO = LOG.assign(time=LOG.time + pandas.Timedelta("1h"))
EARLY = LOG[LOG.time < "2026-01-12"]  # whose dates fit both orders
PAIRS = {
    "other names": (READINGS, LOG.rename(columns={"pump": "Asset", "time": "Reported on"}), ()),
    "zeros, case and spaces": (READINGS, LOG.assign(pump="p 00" + LOG.pump.str[1]), ()),
    "two date orders": (dated(READINGS, "%m/%d/%Y %H:%M"), dated(LOG, "%d/%m/%Y %H:%M"), ()),
    "a zone in the header": (READINGS, IN_OSLO.rename(columns={"time": "Time (Europe/Oslo)"}), ()),
    "a zone above the header": (READINGS, "Time zone: UTC+1\n\n" + IN_OSLO.to_csv(index=False), ()),
    "a zone of its own": (READINGS, IN_OSLO, ("--for-file", "log*: timezone=Europe/Oslo")),
    "a layout of its own": (
        READINGS,
        LOG.to_csv(index=False, header=False, sep=";"),
        ("--for-file", "log.csv: columns=pump,time,failure"),
    ),
    "a date and a time of day": (
        READINGS,
        LOG.assign(day=LOG.time.dt.date, time=LOG.time.dt.time),
        ("--for-file", "log.csv: time=day", "--for-file", "log.csv: time_of_day=time"),
    ),
    "another id": (READINGS, LOG.replace("P0", "West"), ("--for-file", "log.csv: rename=West=P0")),
    "line protocol": (as_points(READINGS), LOG, ("--envelope", "influx")),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_a_backtest_and_the_service_read_the_pair_as_the_tidy_one(pair):
    expected, (readings, log, flags) = read(*write(), *FLAGS), PAIRS[pair]
    words = (*write(readings, log), *FLAGS, *flags)
    assert read(*words) == expected
    taken = take_in(produce(*words), read_flags(["backtest", *words]).get(Options))
    assert (taken.errors, taken.histories) == ([], expected)


@pytest.mark.parametrize("pair", [name for name in PAIRS if name != "line protocol"])
def test_the_pair_is_read_alike_in_pieces(pair, monkeypatch, tmp_path):
    expected, (readings, log, flags) = read(*write(), *FLAGS), PAIRS[pair]
    for module in (parts, reading):
        monkeypatch.setattr(module, "PART_BYTES", 20_000)
    settings = read_flags(["backtest", *write(readings, log), *FLAGS, *flags])
    files, options = settings.get(FileOptions), settings.get(Options).data
    (found,) = reading.read_sources([FILES], files, options, print, Cache(tmp_path / "c"), print)
    assert isinstance(found, chunked.ChunkedHistories)
    assert as_dictionaries(found.load()) == expected


@pytest.mark.parametrize("pair", [name for name in PAIRS if "--for-file" not in PAIRS[name][2]])
@pytest.mark.slow
def test_what_inspect_writes_finds_every_failure(pair):
    shown = run("inspect", *write(*PAIRS[pair][:2]), "--write").stdout
    assert "of 24 logged failures, 24 found a machine, and 24 found readings" in shown
    (result,) = json.loads(run("backtest", *FILES, "--folds", 2, "--format", "json").stdout)[
        "targets"
    ]
    assert (result["failures_caught"], result["failures"]) == (24, 24)


def count_days(frame):
    return frame.assign(time=(frame.time - pandas.Timestamp("1899-12-30")) / pandas.Timedelta("1D"))


@pytest.mark.parametrize(
    "pair",
    [
        (count_days(READINGS), LOG),
        (READINGS, count_days(LOG)),
        (READINGS, count_days(LOG).rename(columns={"time": "Reported"})),
    ],
)
def test_the_dates_of_one_file_show_that_the_other_counts_a_spreadsheets_days(pair):
    assert inspect(list(write(*pair))).failures.join.with_readings == 24


def test_a_service_takes_a_log_beside_line_protocol(any_topics, services):
    words = (*FLAGS, "--envelope", "influx", "--max-items", 2)
    service = services(any_topics, *words).start()
    where = ("--broker", any_topics.broker, "--topic-prefix", any_topics.prefix)
    run("produce", *write(as_points(READINGS)), *words[:-2], *where)
    service.settle(len(READINGS) + len(LOG))
    service.remine()
    assert any_topics.read("dead-letter") == []
    assert {rule["then"]["item"] for rule in service.rules()} == {"failure"}


def test_a_files_settings_in_the_settings_file_and_in_python():
    expected = read(*write(log=EARLY), *FLAGS)
    write(log=dated(EARLY, "%d/%m/%Y %H:%M").replace("P0", "West"))
    with pytest.raises(InputError, match=r"log\.csv.*line 2.*order"):
        read(*FILES, *FLAGS)
    settings = '[for_file."log*.csv"]\ndate_order = "dmy"\nrename = { West = "P0" }\n'
    Path("qarma.toml").write_text(settings)
    shown = run("inspect", *FILES, *FLAGS).stdout
    assert f"{len(EARLY)} found a machine, and {len(EARLY)} found readings" in shown
    Path("qarma.toml").unlink()
    found = inspect(list(FILES), **GIVEN, **tomllib.loads(settings))
    assert found.failures.counted == len(EARLY) and not found.failures.join.unmatched
    own = ("--for-file", "log.csv: date_order=dmy", "--for-file", "log.csv: rename=West=P0")
    assert read(*FILES, *FLAGS, *own) == expected


def test_a_typed_pattern_that_matches_no_file_is_named():
    Path("qarma.toml").write_text('[for_file."orders.csv"]\ndate_order = "dmy"\n')
    own = ("--for-file", "logs.csv: timezone=UTC", "--for-file", "read*: timezone=UTC")
    said = run("inspect", *write(), *FLAGS, *own).stderr
    assert "no file matches the --for-file pattern 'logs.csv'; did you mean 'log.csv'?" in said
    assert said.count("no file matches") == 1


def test_a_typed_flag_holds_for_every_file():
    write(log=dated(EARLY, "%d/%m/%Y %H:%M"))
    Path("qarma.toml").write_text('[for_file."log.csv"]\ndate_order = "dmy"\n')
    shown = run("inspect", *FILES, *FLAGS, "--date-order", "mdy").stdout
    assert f"{len(EARLY)} found a machine, and 0 found readings" in shown


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("log.csv", "PATTERN: SETTING=VALUE"),
        ("log.csv: date_ordr=dmy", "date_order"),
        ("log.csv: date_order=soon", "dmy"),
        ("log.csv: horizon=2d", "cannot give a file its own 'horizon'"),
        ("log.csv: rename=P0", "OLD=NEW"),
        ("log.csv: time=when", r"log\.csv.*'when'"),
    ],
)
def test_a_wrong_setting_of_a_file_is_explained(given, cause):
    with pytest.raises(InputError, match=cause):
        backtest(list(write()), **GIVEN, for_file=[given])


def test_ids_that_found_no_machine_are_listed_with_the_nearest():
    write(log=LOG.replace("P3", "P3-old"))
    said = "of 24 logged failures, 18 found a machine, and 18 found readings to go with them"
    for command in ("inspect", "backtest"):
        shown = run(command, *FILES, *FLAGS).output
        assert said in " ".join(shown.split()) and "'P3-old' (nearest: 'P3')" in shown


def test_matched_ids_get_a_notice_and_are_written_down():
    done = run("inspect", *write(log=LOG.assign(pump=LOG.pump.str.lower())), "--write")
    assert "log.csv: the id 'p0' is read as 'P0'" in done.stderr
    # The log may later be sent alone, when no readings show the right spelling.
    assert {message.key for message in produce("log.csv")} == {b"P0", b"P1", b"P2", b"P3"}


def test_ids_that_one_file_tells_apart_stay_apart():
    write(READINGS.replace({"P0": "07", "P1": "7"}), LOG.replace({"P0": "007", "P1": "7"}))
    join = inspect(list(FILES), **GIVEN).failures.join
    assert (join.with_machine, list(join.unmatched)) == (18, ["007"])


def test_a_log_of_times_alone_goes_with_the_one_machine():
    own = (frame[frame.pump == "P0"].drop(columns="pump") for frame in (READINGS, LOG))
    write(next(own).rename(columns={"time": "Timestamp"}), next(own)[["time"]])
    assert inspect(list(FILES)).failures.counted == 6
    said = run("backtest", *FILES, *FLAGS[2:], "--failure-list", "log.csv").stderr
    assert "of 6 logged failures, 6 found a machine, and 6 found readings" in said


@pytest.mark.parametrize(
    ("log", "flags", "cause"),
    [
        (LOG, FLAGS[2:], "no field names the machines"),
        (LOG.drop(columns="time"), FLAGS, "log.csv has no field 'time'"),
        (LOG.assign(time=LOG.time - pandas.Timedelta("99D")), FLAGS, "check the files' periods"),
    ],
)
def test_a_join_that_fails_says_why(log, flags, cause):
    assert cause in run("backtest", *write(log=log), *flags).stderr


def test_an_empty_file_among_several_is_named():
    Path("more.csv").write_text("pump,time,failure\n")
    assert "more.csv" in run("inspect", *write(), "more.csv").stderr
    Path("more.csv").write_text("")
    assert "more.csv is empty" in run("inspect", *FILES, "more.csv").stderr


def add_entries(column, breakdown, *others):
    """The log, with entries of other kinds at times when the pumps are well."""
    more = [
        LOG.assign(time=LOG.time + pandas.Timedelta(hours=20 * number), **{column: kind})
        for number, kind in enumerate(others, 1)
    ]
    log = pandas.concat([LOG.assign(**{column: breakdown}), *more]).sort_values("time")
    return log.drop(columns="failure")


def test_work_orders_give_the_corrective_ones_and_stop_for_the_planned():
    orders = add_entries("Kind", "CM", "PM", "PM").assign(No=range(72), State="CLOSED")
    shown = run("inspect", *write(log=orders)).stdout
    given = read_flags(propose(*FILES)).given
    assert (given["target"], given["reset_on"]) == (("Kind=CM",), ("Kind=PM",))
    assert "PM (48) and CM (24)" in shown and "holds 24 failures" in shown


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("Ja", "Nein")])
def test_a_box_that_is_ticked_for_breakdowns_marks_only_those(yes, no):
    shown = run("inspect", *write(log=add_entries("Breakdown", yes, no, no))).stdout
    assert "--target Breakdown: It marks 24 rows" in shown and "holds 24 failures" in shown


def test_where_no_word_tells_the_breakdowns_the_sensors_do_and_it_is_called_a_guess():
    shown = run("inspect", *write(log=add_entries("Kind", "ZB", "ZA", "ZC"))).stdout
    (reason,) = [line for line in shown.splitlines() if line.startswith("  --target")]
    assert reason.startswith("  --target Kind=ZB") and "guess" in reason and "ZA (24)" in reason


def test_each_machine_has_a_file_of_readings_and_one_of_statuses():
    statuses = add_entries("Status", "Stop", "Informational", "Warning")
    for pump in READINGS.pump.unique():
        for kind, frame in (("Data_of", READINGS), ("Status", statuses)):
            own = frame[frame.pump == pump].drop(columns="pump")
            own.to_csv(f"{kind}_{pump}_2026-01.csv", index=False)
    found = inspect(sorted(map(str, Path().glob("*.csv"))))
    assert found.options["target"] == ["Status=Stop"]
    assert (found.failures.counted, found.failures.join.with_readings) == (24, 24)
