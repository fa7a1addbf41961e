"""`help(dtccli.Client)` must be enough to use the API."""

import inspect
import re

import pytest

import dtccli
from dtccli import Client

CALLS = {
    name: member
    for name, member in vars(Client).items()
    if inspect.isfunction(member) and not name.startswith("_")
} | {"connect": dtccli.connect}
TAKES_THE_ARGUMENTS_OF = {"sell": "buy", "oco": "buy", "save_history": "history"}

OF_ANY_ORDER = (
    "limit stop tif until tz intent text client_order_id automated reduce_only "
    "tick_size price_multiplier force wait max_wait dry_run"
)
OF_A_SERIES = "start end days tz session adjusted price_multiplier tick_size"
KEYWORDS = {
    "buy": f"{OF_ANY_ORDER} market if_touched target stop_loss",
    "sell": f"{OF_ANY_ORDER} market if_touched target stop_loss",
    "oco": f"{OF_ANY_ORDER} partial_fill",
    "modify": "limit stop price quantity tick_size price_multiplier force dry_run",
    "protect": "stop_loss target trail duration quantity stop_limit tif force dry_run",
    "history": OF_A_SERIES,
    "save_history": f"{OF_A_SERIES} force update refetch",
}


def defaults_of(name):
    parameters = inspect.signature(CALLS[name]).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_describes_each_of_its_arguments(name):
    text = CALLS[name].__doc__
    assert text
    if name in TAKES_THE_ARGUMENTS_OF:
        other = TAKES_THE_ARGUMENTS_OF[name]
        assert f"`{other}`" in text
        text += CALLS[other].__doc__
    arguments = set(inspect.signature(CALLS[name]).parameters) - {"self"}
    assert arguments <= set(re.findall(r"\w+", text))


@pytest.mark.parametrize("name", dtccli.__all__)
def test_a_public_name_has_a_docstring_of_its_own(name):
    assert getattr(dtccli, name).__doc__


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_signature_names_its_keywords(name):
    assert set(KEYWORDS[name].split()) <= set(defaults_of(name))
    assert "**" not in str(inspect.signature(CALLS[name]))


def test_the_defaults_that_a_signature_shows_are_the_real_ones(broker):
    with dtccli.connect(port=broker.port) as dtc:
        given = {"limit": "bid-40t", "dry_run": True}
        order = dtc.buy(1, "ESZ4", **defaults_of("buy") | given)
    assert (order.status, order.type, order.time_in_force) == ("dry_run", "limit", "day")
    assert defaults_of("buy")["market"] is False
