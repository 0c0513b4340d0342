"""The test of a backtest may be chosen in the file, by variables or by flags."""

import os
from dataclasses import asdict
from datetime import date

import pytest
from click.testing import CliRunner

from qarma.cli.main import qarma
from qarma.core.api import backtesting
from qarma.core.base.errors import InputError


class ChoseError(Exception):
    """Stops the command where it would start to read."""


@pytest.fixture
def choose(tmp_path, monkeypatch):
    def stop(_options, holdout):
        raise ChoseError({name: value for name, value in asdict(holdout).items() if value})

    def run(toml, variables, flags):
        (tmp_path / "qarma.toml").write_text(toml)
        arguments = ["backtest", "events.csv", *flags.split()]
        with pytest.raises(ChoseError) as chose:
            CliRunner().invoke(qarma, arguments, env=unset | variables, catch_exceptions=False)
        return chose.value.args[0]

    unset = {name: None for name in os.environ if name.startswith("QARMA_")}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(backtesting, "check_backtest", stop)
    return run


BY_ENTITY = 'split = "entity"\ntest_share = 0.2'


@pytest.mark.parametrize(
    ("toml", "variables", "flags", "chosen"),
    [
        (BY_ENTITY, {}, "", {"split": "entity", "test_share": 0.2}),
        ("split_at = 2026-03-01", {}, "", {"split_at": date(2026, 3, 1)}),
        (BY_ENTITY, {}, "--folds 3", {"folds": 3}),
        (BY_ENTITY, {}, "--test later.csv", {"has_test_data": True}),
        (BY_ENTITY, {}, "--split-at 40", {"split_at": "40"}),
        (BY_ENTITY, {}, "--split time", {"split": "time", "test_share": 0.2}),
        (BY_ENTITY, {}, "--test-share 0.5", {"split": "entity", "test_share": 0.5}),
        ("folds = 5", {}, "--test-share 0.5", {"test_share": 0.5}),
        ("split_at = 40", {}, "--split time", {"split": "time"}),
        (BY_ENTITY, {"QARMA_FOLDS": "4"}, "", {"folds": 4}),
        ("", {"QARMA_FOLDS": "4"}, "--split entity", {"split": "entity"}),
    ],
)
def test_the_strongest_source_chooses_the_test(choose, toml, variables, flags, chosen):
    assert choose(toml, variables, flags) == chosen


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("folds = 1", "qarma.toml: folds must be at least 2"),
        ("folds = 2.5", "qarma.toml: folds must be a whole number"),
        ("test_share = 30", "qarma.toml: test_share must lie between 0 and 1"),
        ("split_at = true", "qarma.toml: split_at must be a time"),
        ('folds = 3\nsplit = "time"', "cannot go with --split"),
    ],
)
def test_mistakes_in_the_file(choose, toml, message):
    with pytest.raises(InputError, match=message):
        choose(toml, {}, "")
