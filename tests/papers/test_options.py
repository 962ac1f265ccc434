import tomllib
from pathlib import Path

import pytest

from nc_accel.errors import NcAccelError
from nc_accel.template.files import parse_template, read_template, template_toml

BASE = {"name": "t", "table": "t", "measures": ["m"], "dimensions": {"a": {}, "b": {}, "at": {"grain": "hour"}}}


def cubes(**options):
    return {"model": "neuralcubes", "neuralcubes": options}


def view(**options):
    return {"model": "lvi", "views": {"v": {"select": ["a"]} | options}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"neuralcubes": {}}, 'only for model = "neuralcubes"'),
        (view() | {"model": "product"}, 'only for model = "lvi"'),
        (cubes(layers=[3]), "unknown key layers; the keys here are pairs, encoder"),
        (cubes(regressor=[]), "neuralcubes.regressor must not be empty"),
        (cubes(encoder=[0]), "neuralcubes.encoder: .* greater than or equal to 1"),
        (cubes(l1=0, l2=0), "nothing would be learned"),
        (cubes(pairs=[["a", "c"]]), "'c', which is not a dimension"),
        (cubes(pairs=[["a", "a"]]), "at most once"),
        (cubes(pairs=[["a", "at"]]), "cannot be paired"),
        (view(by=["c"]), "views.v names 'c', which is not a dimension"),
        (view(by=["a"]), "each column once"),
        (view(measures=["a"]), "not among the template's measures"),
        (view(mark="heatmap", by=["b"]), "two dimensions"),
        (view(mark="scatter", measures=["m"]), "two or three measures"),
        (view(deviation=2), "views.v.deviation: .* less than or equal to 1"),
        (view(colour=1), "views.v: unknown key colour; the keys here are mark"),
        ({"model": "lvi", "views": {"v": 3}}, "views.v: 3 is not a table"),
    ],
)
def test_a_fault_is_named(keys, message):
    with pytest.raises(NcAccelError, match=message):
        parse_template(BASE | keys)


def test_options_survive_being_written_out():
    example = read_template(Path(__file__).parents[2] / "training/templates/gapminder_lvi.toml")
    assert [example.views["countries"].deviation_of(name) for name in example.measures] == [1 / 200, 1 / 200, 1 / 50]
    for template in (example, parse_template(BASE | cubes(pairs=[["a", "b"]], schedule="adam-sgd"))):
        assert parse_template(tomllib.loads(template_toml(template))) == template
