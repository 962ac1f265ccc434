from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nc_accel.demo.flights import TEMPLATE
from nc_accel.errors import NcAccelError
from nc_accel.template.files import parse_template, read_template, template_toml

EXAMPLES = Path(__file__).parents[2] / "training" / "templates"
HEAD = 'name = "t"\ntable = "t"\n'
CLEAN = HEAD + '[dimensions]\n"région" = {}\nprice = { step = 0.5, range = [0, 9] }\n'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("templates") / "orders.toml"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_template(path)

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_any_saved_form_reads_like_the_clean_one(read, encoding, mark, ending):
    template = read((mark + CLEAN.replace("\n", ending)).encode(encoding))
    assert template == read(CLEAN)
    assert list(template.dimensions) == ["région", "price"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.encode("cp1252"), "line 4: the text is neither UTF-8 nor UTF-16"),
        ("name = ", "not valid TOML"),
        ("", "the key table is missing"),
        (HEAD + "[dimensions]", "dimensions must not be empty"),
        (HEAD + "[dimension]\na = {}", "unknown key dimension; did you mean dimensions?"),
        (HEAD + "[dimensions]\na = { setp = 1 }", "unknown key dimensions.a.setp; did you mean step?"),
        (HEAD + "[dimensions]\na = { width = 1 }", "the keys here are step, bins"),
        (HEAD + "[dimensions]\na = { step = 0 }", "dimensions.a: step must be above 0, not 0"),
        (HEAD + "[dimensions]\na = { step = '5' }", "dimensions.a.step must be a finite number, not '5'"),
        (HEAD + "[dimensions]\na = { step = nan }", "dimensions.a.step must be a finite number"),
        (HEAD + "[dimensions]\na = { bins = 2.5 }", "dimensions.a.bins must be a whole number"),
        (HEAD + "[dimensions]\na = { bins = 2, range = [1] }", "dimensions.a.range must be [low, high]"),
        (HEAD + "[dimensions]\na = { grain = 'days' }", "'day', 'week'"),
        (HEAD + "[dimensions]\na = 15", "dimensions.a must be a table"),
        (HEAD + "[dimensions]\na = {}\nmeasures = ['b']", "measures is below [dimensions]"),
        (HEAD + "measures = 'b'\n[dimensions]\na = {}", "measures must be a list, not 'b'"),
        (HEAD + "max_staleness = 'soon'\n[dimensions]\na = {}", "max_staleness: 'soon' is not a number with a unit"),
    ],
)
def test_a_fault_is_one_line_that_names_it(read, text, message):
    with pytest.raises(NcAccelError) as raised:
        read(text)
    assert message in str(raised.value)
    assert "orders.toml" in str(raised.value) and "\n" not in str(raised.value)


def test_the_name_defaults_to_the_files(read):
    assert read('table = "t"\n[dimensions]\na = {}').name == "orders"


@given(st.lists(st.text(min_size=1, max_size=8), min_size=1, max_size=3, unique=True))
def test_what_is_printed_reads_back(read, names):
    dimensions = {name: {"step": 0.1, "range": [-1, 1e20]} for name in names}
    template = parse_template({"name": "n", "table": names[0], "measures": names, "dimensions": dimensions})
    assert read(template_toml(template)) == template


def test_the_demo_trains_the_example_template():
    assert template_toml(read_template(EXAMPLES / "flights.toml")) == template_toml(TEMPLATE)
