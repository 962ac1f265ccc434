"""A session, with bytes alone."""

from itertools import pairwise
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from nc_accel.proxy import wire
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.session import Session

READY = wire.message(b"Z", b"I")


def connect():
    sent, shown = bytearray(), bytearray()
    accelerator = Accelerator(SimpleNamespace(served=()), SimpleNamespace(record=lambda outcome: None))
    session = Session(accelerator, SimpleNamespace(to_server=sent.extend, to_client=shown.extend), {"user": "u"})
    session.from_server(READY)
    shown.clear()
    return session, sent, shown


def feed(receive, data, cuts):
    edges = sorted({0, len(data), *(cut % (len(data) + 1) for cut in cuts)})
    for start, end in pairwise(edges):
        receive(data[start:end])


def framed(kinds):
    return st.builds(wire.message, st.sampled_from([bytes([kind]) for kind in kinds]), st.binary(max_size=40))


cuts = st.lists(st.integers(0, 1000), max_size=8)


@given(st.lists(framed(b"QPBEDCSFHdcf") | st.just(wire.parse(b"", b"SELECT count(*)")), max_size=8), cuts)
def test_the_clients_messages_pass_unchanged_however_they_are_cut(messages, cuts):
    session, sent, _ = connect()
    feed(session.from_client, b"".join(messages), cuts)
    assert sent == b"".join(messages)


@given(st.lists(framed(b"DdTCENA123ns") | st.just(READY), max_size=8), cuts)
def test_the_servers_messages_pass_unchanged_however_they_are_cut(messages, cuts):
    session, _, shown = connect()
    feed(session.from_server, b"".join(messages), cuts)
    assert shown == b"".join(messages)


@given(st.binary(max_size=60), cuts)
def test_any_bytes_are_relayed_or_are_a_protocol_error(data, cuts):
    session, sent, shown = connect()
    try:
        feed(session.from_client, data, cuts)
    except wire.ProtocolError as error:
        assert "message" in str(error)
    assert data.startswith(sent) and not shown


def test_a_long_message_is_not_held():
    session, sent, _ = connect()
    message = wire.query(b"SELECT count(*) -- " + b"x" * 1_000_000)
    session.from_client(message[:1000])
    assert sent == message[:1000]
