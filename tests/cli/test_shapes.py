"""The same readings give the same histories in any wrapping, from a file and through Kafka."""

import json

import pytest

from qarma.cli.loading import load_histories
from qarma.core import InputError
from qarma.core.options import Options
from tests.support import wrappings
from tests.support.intake import (
    by_entity,
    load,
    produce,
    propose,
    read_flags,
    run,
    take_in,
)
from tests.support.tables import as_dictionaries
from tests.support.wrappings import FILES, FILES_OF_ONE_MACHINE, ONE_MACHINE, READINGS

SHAPES = FILES | FILES_OF_ONE_MACHINE


@pytest.fixture
def write(tmp_path):
    def write(content, name="events"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return write


def without(words, *flags):
    """Drops the one of these flags that was proposed, with its value."""
    (place,) = [n for n, word in enumerate(words) if word in flags]
    return words[:place] + words[place + 2 :]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_proposed_flags_read_each_shape(shape, write):
    expected, path = load(READINGS if shape in FILES else ONE_MACHINE), write(SHAPES[shape])
    words = propose(path)
    settings = read_flags(words)
    assert settings.given["target"] == ("failure>=1",) and settings.given["horizon"]
    assert as_dictionaries(load_histories(settings, [path])[0]) == expected
    for flags in (without(words, "--split", "--folds")[2:], []):
        taken = take_in(produce(path, *flags), settings.get(Options))
        assert (taken.errors, taken.notices) == ([], [])
        assert taken.histories == expected


@pytest.mark.parametrize("shape", sorted(SHAPES.keys() - {"avro", "a bridge"}))
def test_no_shape_is_misread_without_a_word(shape, write):
    said = []
    try:
        load(write(SHAPES[shape]), said)
    except InputError as error:
        said.append(str(error))
    assert any(flag in " ".join(said) for flag in ("--envelope", "--events-in", "--tag", "--time"))


def test_flat_readings_and_transactions_get_no_advice(write):
    sales = [{"entity": n % 5, "item": f"i{n % 3}", "price": n, "time": n} for n in range(30)]
    outcomes = [{"heat": n, "quality": "Bad" if n > 25 else "Good"} for n in range(30)]
    for records in (READINGS, sales, outcomes):
        load(records, said := [])
        assert said == []


def test_measurements_that_share_a_field_are_kept_apart(write):
    path = write(
        "".join(f"{part},machine=a heat={n} {n}\n" for n in range(9) for part in ("gear", "motor"))
    )
    load(path, said := [], envelope="influx", entity="machine")
    assert "--name-by-measurement" in said[0]
    histories = load_histories(read_flags(propose(path)), [path])[0]
    assert by_entity(as_dictionaries(histories)) == {"a": {"gear.heat": 8, "motor.heat": 8}}


BASKETS = [["tea", "whole milk"], ["whole milk", "tea", "jam"], ["jam"], ["tea", "rolls, white"]]
ITEMS = ["tea", "whole milk", "jam", "rolls, white"]


def one_hot(yes, no, start=lambda _: ""):
    rows = [[yes if item in basket else no for item in ITEMS] for basket in BASKETS]
    rows = [";".join(row) for row in (ITEMS, *rows)]
    return "".join(f"{start(number)}{row}\n" for number, row in enumerate(rows))


BASKET_FILES = {
    "lines": 'tea,whole milk\nwhole milk, tea,jam\njam\n\ntea,"rolls, white"\n',
    "padded": "tea;whole milk;\nwhole milk;tea;jam\njam;;\ntea;rolls, white;\n",
    "headings": "Count\tItem 1\tItem 2\tItem 3\n"
    + "".join("\t".join([str(len(b)), *b, "", ""][:4]) + "\n" for b in BASKETS),
    "json lines": wrappings.lines(BASKETS),
    "json array": json.dumps(BASKETS, indent=1),
    "objects": wrappings.lines({"order_id": n + 7, "products": b} for n, b in enumerate(BASKETS)),
    "one-hot": one_hot("True", "False"),
    "ones and zeros with an index": one_hot("1", "0", lambda n: f"{n - 1 if n else ''};"),
    "marks and gaps with an id": one_hot("t", "", lambda n: f"{n + 100 if n else 'TID'};"),
    "one-hot under a title": "Sales;;;\n\n" + one_hot("yes", "no"),
    "one-hot json": wrappings.lines({item: item in b for item in ITEMS} for b in BASKETS),
}


@pytest.mark.parametrize("form", BASKET_FILES)
def test_baskets(form, write):
    path = write(BASKET_FILES[form])
    words = propose(path)
    settings = read_flags(words)
    from_file = as_dictionaries(load_histories(settings, [path])[0])
    from_kafka = take_in(produce(*words[1:]), settings.get(Options)).histories
    for histories in (from_file, from_kafka):
        found = [sorted(cells) for cells in histories.values()]
        assert found == [sorted((item, None, None) for item in basket) for basket in BASKETS]
    try:
        load(path, said := [])
    except InputError as error:
        said.append(str(error))
    assert "--baskets" in " ".join(said)


def test_baskets_of_numbers_with_spaces(write):
    path = write("1 2 5 \n2 4 \n1 0 \n7 \n1 2 3 4\n")
    assert propose(path) == ["mine", path, "--baskets"]
    assert [sorted(items) for items in by_entity(load(path, baskets=True)).values()][:3] == [
        ["1", "2", "5"],
        ["2", "4"],
        ["0", "1"],
    ]


@pytest.mark.parametrize(
    "name", ["T>50", "a=b", "x<=y", 'it\'s "`q`"', "-n, [%]*", "^a.*$", "é\tß"]
)
def test_any_name_can_stand_in_a_flag(name, write):
    def quoted(text):
        return '"' + text.replace('"', '""') + '"'

    names = [f"{kind} {name}" for kind in ("machine", "time", "note", "fault")]
    heats = enumerate([3, 6, 0, 5, 4, 1, 2, 9, 7, 8])
    rows = [f"m{n % 2},{1773468000 + n},{n % 3},{int(n > 6)},{heat}\n" for n, heat in heats]
    path = write(",".join(map(quoted, [*names, "heat"])) + "\n" + "".join(rows))
    words = propose(path, "--ignore", names[2])
    flags = without(without(without(words, "--split"), "--horizon"), "--lead")[1:]
    mined = run("mine", *flags, "--confidence", 1, "--support", 0.3, "--format", "jsonl")
    (rule,) = map(json.loads, mined.stdout.splitlines())
    assert (rule["then"]["item"], rule["if"][0]["min"], rule["count"]) == (names[3], 7, 3)
    options = read_flags(words).get(Options)
    assert Options.of(**options.as_text()).data == options.data


@pytest.mark.parametrize("target", ["failure>=1", "state=broken"])
@pytest.mark.parametrize("is_long", [False, True])
def test_produce_adds_the_failures_of_data_that_runs_to_failure(write, target, is_long):
    rows = [
        f"{unit},{cycle}," + "heat," * is_long + f"{cycle * 2}\n"
        for unit, cycle in ("a1", "b5", "a3", "a2", "b4")
    ]
    path = write("entity,time," + ("tag,value\n" if is_long else "heat\n") + "".join(rows))
    options = {"target": target, "fails_at_end": True} | ({"tag": "tag"} if is_long else {})
    sent = produce(path, "--target", target, "--fails-at-end", *["--tag", "tag"] * is_long)
    histories = take_in(sent, options).histories
    assert histories == load(path, **options)
    assert sorted(key[:2] for key, cells in histories.items() if len(cells) == 2) == [
        ("a", 3),
        ("b", 5),
    ]
    with pytest.raises(InputError, match="without a failure field"):
        produce(path, "--target", "heat>=1", "--fails-at-end", *["--tag", "tag"] * is_long)


def test_produce_sends_what_a_files_name_implies(tmp_path):
    (path := tmp_path / "pump-7.csv").write_text("stopped\n5\n")
    flags = ["--entity", "file:name", "--time", "time", "--time", "stopped"]
    flags += ["--failure-list", path.name]
    sent = produce(path, *flags, said=(said := []))
    assert take_in(sent, {"entity": "file:name", "time": "stopped"}).histories == load(
        [{"entity": "pump-7", "time": 5, "failure": 1}]
    )
    assert "no field" not in "".join(said)
    produce(path, "--time", "stoped", said=said)
    assert "no field 'stoped'" in "".join(said)


def test_produce_splits_a_batch_that_one_message_could_not_hold(write):
    readings = wrappings.make_readings(count=400)
    path = write(json.dumps({"metrics": list(map(wrappings.metric, readings))}))
    sent = produce(path)
    options = {"envelope": "telegraf", "entity": "machine", "ignore": "host"}
    assert len(sent) == 3 and take_in(sent, options).histories == load(readings)


@pytest.mark.parametrize(
    "content",
    [
        'order,products\n1,"tea, milk"\n2,jam\n',
        "order;products\n1;['tea', 'milk']\n2;['jam']\n",
        "# exported today\norder,first,second\n1,tea,milk\n2,jam\n",
        "order,item,price\n1,tea,2.5\n1,milk,1\n2,jam,3\n",
    ],
)
def test_baskets_that_name_their_entity(write, content):
    histories = load(write(content), baskets=True, entity="order")
    assert by_entity(histories) == {"1": {"tea": 0, "milk": 0}, "2": {"jam": 0}}


def test_notes_in_an_export_are_no_readings(write):
    rows = ["s,,,", "1,heat,70,", "1,rpm,5,", "2,Logging paused,,", "3,heat,72,", "3,rpm,6,"]
    path = write("\n".join(["time,tag,value,unit", *rows, "Mean,heat,71,", ",model,K9,"]))
    histories = load(path, said := [], tag="tag", fixed="model")
    assert [(key[1], len(cells)) for key, cells in histories.items()] == [(1, 2), (3, 2), (None, 1)]
    assert "line 2: 's' is no reading, nor are 2 more" in said[0]


def test_tags_that_never_share_a_time_get_a_notice():
    rows = [{"entity": 1, "time": n, "tag": "ab"[n % 2], "value": n} for n in range(20)]
    load(rows, said := [], tag="tag")
    assert "--history" in said[0]
