"""Names and describes the quirks. `dtc sim --help` reads this, so it imports no simulator code."""

from collections.abc import Iterable

DEFAULT_DELAY = 0.3

QUIRKS = {
    "flatten-ignored": "Ignores the flatten request (209).",
    "cancel-ignored": "Neither answers nor carries out a cancel.",
    "cancel-needs-all-ids": "Ignores a cancel or change that lacks an id.",
    "cancel-refused": "Refuses cancels as REJECTED; the order lives.",
    "refusal-before-fill": "Refuses a cancel as CANCELED; a fill follows.",
    "fill-under-cancel": "Fills an entry just as its cancel arrives.",
    "already-pending-cancel": "Refuses a pair's second cancel; both then end.",
    "stop-as-stop-limit": "Takes a stop on as a stop-limit.",
    "stop-limit-keeps-gap": "Ignores a change to a stop-limit's limit.",
    "stop-loss-rejected": "Rejects a stop-loss after its entry has filled.",
    "linked-exit-moves": "Moves one exit when the other is moved.",
    "exit-keeps-offset": "Moves a waiting exit back as its entry fills.",
    "exits-follow-fill": "Moves exits by as much as their entry slipped.",
    "exits-keep-quantity": "Does not resize exits with their entry.",
    "triggered-prices-swapped": "Swaps a triggered stop-limit's two prices.",
    "order-needs-account": "Rejects an order that names no account.",
    "long-reject-text": "Enforces margin, in 300 characters of text.",
    "trading-off": "Rejects all trading, yet answers listings.",
    "new-id-on-replace": "Gives a changed order a new ServerOrderID.",
    "replace-as-cancel": "Reports a change as a cancel and a new order.",
    "others-not-pushed": "Pushes nothing about other clients' orders.",
    "others-without-client-id": "Shows no ClientOrderID on others' orders.",
    "sparse-updates": "Leaves out of an update what has not changed.",
    "pending-open-first": "Reports a new order as pending, then as open.",
    "exits-status-zero": "Gives waiting exits status 0.",
    "negative-unset": "Sends an order's unset values as -DBL_MAX.",
    "fill-times-in-seconds": "Times fills in seconds, not milliseconds.",
    "no-open-pnl": "Sends positions without OpenProfitLoss.",
    "late-positions": "Lets positions trail fills, pushed or listed.",
    "slow-answers": "Sends every answer and update late.",
    "listings-omit-client-id": "Lists orders without their ClientOrderID.",
    "open-orders-rejected": "Rejects the open orders request.",
    "account-required": "Rejects a listing that names no account.",
    "unknown-account-empty": "Lists an unknown account as empty.",
    "fills-rejected": "Rejects the fills request.",
    "fills-ignored": "Never answers the fills request.",
    "fills-need-period": "Rejects a fills request with no account or span.",
    "fills-without-order-id": 'Lists fills with ServerOrderID "0".',
    "fills-open-close": "Says whether each listed fill opened or closed.",
    "no-balances": "Has no balance for any account.",
    "no-sim-balances": "Has no balance for accounts named Sim...",
    "symbol-delimiter": "Takes ESZ4-CME, and reports ESZ4 on CME.",
    "exchange-required": "Ignores a request for a symbol with no Exchange.",
    "position-without-exchange": "Names the exchange on orders, not on positions.",
    "dotted-definitions": "Defines ESZ4.CME too, but trades only ESZ4.",
    "stub-definitions": "Gives an unknown symbol a stub definition.",
    "definitions-ignored": "Never answers a definition request.",
    "quotes-refused": "Refuses exchange data, in Sierra Chart's words.",
    "quotes-ignored": "Never answers a market data request.",
    "zero-quotes": "Answers with a snapshot that is all zeros.",
    "delayed-quotes": "Serves market data that is 15 minutes old.",
    "compact-quotes": "Sends trades as 112 and quotes as 117.",
}

QUIRK_SETS = {"sierra-chart": "All that Sierra Chart does on an ordinary day."}
QUIRKS_AND_SETS = QUIRK_SETS | QUIRKS

_BROUGHT_BY = {
    "sierra-chart": (
        "cancel-needs-all-ids",
        "stop-limit-keeps-gap",
        "exits-follow-fill",
        "exits-keep-quantity",
        "triggered-prices-swapped",
        "order-needs-account",
        "new-id-on-replace",
        "others-without-client-id",
        "sparse-updates",
        "pending-open-first",
        "negative-unset",
        "late-positions",
        "fills-need-period",
        "fills-open-close",
        "no-sim-balances",
        "quotes-refused",
        "compact-quotes",
    ),
    "replace-as-cancel": ("new-id-on-replace",),
}


def quirks_meant_by(names: Iterable[str]) -> set[str]:
    """Return the single quirks that these names of quirks and of sets turn on."""
    meant = set()
    for name in names:
        meant.add(name)
        meant.update(_BROUGHT_BY.get(name, ()))
    return meant - QUIRK_SETS.keys()
