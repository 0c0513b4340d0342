from contextlib import closing

from qarma.state import keys
from qarma.state.database import Database
from qarma.state.entity_names import scan_entities


def test_each_entity_of_a_shard_is_found_once_with_one_look_up(tmp_path, monkeypatch):
    names = ["a", "b", "ab", "a\uffff", "é" * 300]
    with closing(Database(tmp_path)) as database:
        batch = database.batch()
        for shard, name in [(0, "before"), *((1, name) for name in names), (2, "after")]:
            for time in (-5.0, *range(100), 1e300):
                batch.put(keys.of_time(shard, name, time), b"")
        database.write(batch)
        scan, scans = database.scan, []
        monkeypatch.setattr(database, "scan", lambda *a, **k: scans.append(1) or scan(*a, **k))
        assert sorted(scan_entities(database, 1)) == sorted(names)
        assert len(scans) == len(names) + 1
