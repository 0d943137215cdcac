"""The help, the command line and the saved run follow from one definition of each setting."""

import inspect
import json
import pydoc
from dataclasses import fields

import pytest

import hmcjax
from hmcjax.commands import cli, fit_options
from hmcjax.model.settings import Settings


def parsed(options):
    args = cli._parser().parse_args(["fit", "a.csv", "--out", "run", *options.split()])
    return fit_options.settings_from(args)


def test_the_help_of_recover_lists_every_setting_with_its_type_and_default():
    parameters = inspect.signature(hmcjax.recover).parameters
    text = pydoc.render_doc(hmcjax.recover, renderer=pydoc.plaintext)
    for field in fields(Settings):
        shown = parameters[field.name]
        assert (shown.default, shown.annotation) == (field.default, field.type)
        assert f"        {field.name}: " in text
    assert "**" not in text and "Any" not in text and "_Supports" not in text


def test_no_options_give_the_defaults():
    assert parsed("").as_json() == Settings().as_json()


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--nitrogen 15", {"nitrogen": 15}),
        ("--nitrogen none --preset paper", {"nitrogen": "none", "preset": "paper"}),
        ("--no-splittings", {"splittings": False}),
        ("--azimuth-deg 30,-40", {"azimuth_deg": [30.0, -40.0]}),
        ("--azimuth-deg 30~5", {"azimuth_deg": {"centre": 30.0, "spread": 5.0}}),
        ("--capacity 7 --effort 0.5", {"capacity": 7, "effort": 0.5}),
    ],
)
def test_an_option_is_its_keyword_and_survives_saving(options, keywords):
    saved = json.loads(json.dumps(parsed(options).as_json()))
    assert Settings.from_json(saved, ()).as_json() == Settings.of(**keywords).as_json()
    assert saved != Settings().as_json()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"nitrogen": 13}, "'14', '15', 'none'"),
        ({"nitrogen": True}, "'14', '15', 'none'"),
        ({"nitrogen": 14, "preset": "paper"}, "no host nitrogen"),
        ({"splittings": "yes"}, "True or False"),
        ({"splittings": True, "couplings": "table"}, "pinned to the table"),
        ({"azimuth_deg": float("inf")}, "finite"),
        ({"azimuth_deg": {"centre": 0, "spread": 9}, "preset": "paper"}, "infer azimuth_deg"),
    ],
    ids=str,
)
def test_a_bad_choice_of_physics_is_named(keywords, message):
    with pytest.raises(hmcjax.InputError, match=message):
        Settings.of(**keywords)
