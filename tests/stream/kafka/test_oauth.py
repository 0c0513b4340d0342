"""Tokens, from an endpoint of the test's own. `test_secure_kafka` logs in with them."""

import time
from types import SimpleNamespace

import pytest

from qarma.core import InputError
from qarma.stream.kafka import oauth
from qarma.stream.kafka.options import KafkaOptions
from tests.support.tokens import CLIENT_ID, token_endpoint


@pytest.fixture
def endpoint(monkeypatch):
    """With `source`, the product's tokens, whose clock runs `ahead` by some seconds."""
    with token_endpoint() as server:
        server.ahead = 0
        monkeypatch.setattr(oauth, "time", SimpleNamespace(time=lambda: time.time() + server.ahead))
        monkeypatch.setenv("QARMA_SASL_PASSWORD", server.secret)
        login = {"sasl_mechanism": "oauthbearer", "sasl_username": CLIENT_ID}
        server.source = oauth.Tokens(KafkaOptions.of(**login, oauth_token_url=server.url))
        yield server


@pytest.mark.parametrize("endpoint_states_life", [True, False])
def test_a_token_is_reused_and_refreshed_before_it_ends(endpoint, endpoint_states_life):
    endpoint.states_life = endpoint_states_life
    first = endpoint.source.current()
    endpoint.ahead = 2600
    assert endpoint.source.current() == first and len(endpoint.forms) == 1
    endpoint.ahead = 2800
    assert endpoint.source.current() == endpoint.tokens[1] != first


def test_the_last_token_bridges_an_outage_while_it_lasts(endpoint):
    first = endpoint.source.current()
    endpoint.ahead, endpoint.is_down = 3000, True
    assert endpoint.source.current() == endpoint.source.current() == first
    assert len(endpoint.forms) == 2
    endpoint.ahead = 3601
    with pytest.raises(oauth.NoToken, match="503"):
        endpoint.source.current()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((400, {"error": "invalid_scope", "error_description": "no"}), "400 invalid_scope no"),
        ((302, {}), "302"),
        ((200, ["a page"]), "no access_token"),
        ((200, {"access_token": "a\x01b"}), "no access_token"),
    ],
)
def test_lasting_refusals(endpoint, answer, words):
    endpoint.answer = answer
    with pytest.raises(InputError, match=words) as raised:
        endpoint.source.current()
    assert not isinstance(raised.value, oauth.NoToken) and len(endpoint.forms) == 1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"oauth_token_url": "http://login.example/token"}, "must be an https URL"),
        ({"oauth_token_url": "https://id:secret@login.example/"}, "without a login"),
        ({"oauth_token_url": "https://login.example:port/"}, "must be an https URL"),
        ({"oauth_token_url": "https://login.example/token"}, "need each other"),
        ({"sasl_mechanism": "oauthbearer"}, "need each other"),
        ({"oauth_extension": "auth=x"}, "NAME=VALUE"),
    ],
)
def test_bad_options_are_refused_before_any_connection(given, words):
    with pytest.raises(InputError, match=words):
        KafkaOptions.of(**given).client_arguments()
