"""Every variant of a market message, through every encoding, must give the same model."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtccli.client.market.ticker import HANDLERS, Ticker
from dtccli.model.instrument import Instrument
from dtccli.model.market import Depth, Level, Quote, Trade
from dtccli.model.prices import as_float32
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import fields_of

NOW = 1_730_419_200
TIME_UNITS = {
    m.MarketDataUpdateTradeWithUnbundledIndicator2: 10**6,
    m.MarketDataUpdateTradeV2: 10**6,
    m.MarketDataUpdateBidAskV2: 10**6,
    m.MarketDataUpdateBidAskFloatWithMicroseconds: 1000,
    m.MarketDepthUpdateLevelV2: 1000,
    m.MarketDepthUpdateLevelFloatWithMilliseconds: 1000,
}
INSTRUMENTS = [Instrument("X", tick_size=Decimal("0.0001")), Instrument("X")]


def variants(handler):
    return [kind for kind, each in HANDLERS.items() if each is handler]


class Collector(list):
    levels = None
    offer = list.append


def ticker_of(instrument=INSTRUMENTS[0], kind=Quote, from_book=False):
    ticker, events = Ticker(instrument, 1, quote_from_book=from_book), Collector()
    ticker.sinks[kind].append(events)
    return ticker, events


def feed(ticker, kind, encoding=Encoding.BINARY, **values):
    values["DateTime"] = values.get("DateTime", NOW) * TIME_UNITS.get(kind, 1)
    known = {field.name: field for field in fields_of(kind) if field.name in values}
    fitted = {
        name: as_float32(values[name]) if field.code == "f" else values[name]
        for name, field in known.items()
    }
    decoder = Decoder(encoding if kind.traits.protobuf else Encoding.BINARY, mid_stream=True)
    decoder.feed(encode(kind(**fitted), decoder.encoding))
    HANDLERS[kind](ticker, decoder.next())


def test_a_bid_from_the_book_is_as_fresh_as_the_book():
    ticker, _ = ticker_of(from_book=True)
    level = {"Side": 1, "Quantity": 5, "UpdateType": 1}
    feed(ticker, m.MarketDataUpdateTrade, Price=1.5, Volume=1, DateTime=NOW - 600)
    feed(ticker, m.MarketDepthUpdateLevel, Price=1.5, DateTime=NOW - 300, **level)
    feed(ticker, m.MarketDepthUpdateLevel, Price=1.4, **level)
    times = ticker.price_times
    assert (times["bid"], times["last"]) == (NOW * 10**6, (NOW - 600) * 10**6)


def test_every_market_message_of_the_protocol_is_handled():
    counts = [
        len(variants(each)) for each in (Ticker.on_trade, Ticker.on_bid_ask, Ticker.on_depth_update)
    ]
    assert counts == [6, 5, 4]


@pytest.mark.parametrize("encoding", Encoding)
def test_trade_and_quote_variants(encoding):
    for instrument in INSTRUMENTS:
        for trade, touch in zip(
            variants(Ticker.on_trade), variants(Ticker.on_bid_ask) * 2, strict=False
        ):
            ticker, trades = ticker_of(instrument, Trade)
            times = {"LastTradeDateTime": NOW, "BidAskDateTime": NOW}
            feed(
                ticker, m.MarketDataSnapshot, encoding, LastTradePrice=1, SessionVolume=10, **times
            )
            feed(ticker, trade, encoding, Price=1.0854, Volume=3, AtBidOrAsk=2)
            feed(
                ticker,
                touch,
                encoding,
                BidPrice=1.0853,
                BidQuantity=5,
                AskPrice=1.0854,
                AskQuantity=6,
            )
            assert trades == [Trade("X", NOW * 10**6, 1.0854, 3, "buy")]
            assert ticker.quote == Quote("X", NOW * 10**6, 1.0853, 5, 1.0854, 6, 1.0854, 3, 13)


def test_snapshots_are_not_trades_and_session_figures_update():
    ticker, trades = ticker_of(kind=Trade)
    feed(ticker, m.MarketDataSnapshot, LastTradePrice=5, SessionVolume=10)
    feed(ticker, m.MarketDataUpdateLastTradeSnapshot, LastTradePrice=6, LastTradeVolume=2)
    assert (trades, ticker.quote.last, ticker.quote.volume) == ([], 6, 10)
    sessions = (
        m.MarketDataUpdateSessionOpen,
        m.MarketDataUpdateSessionHigh,
        m.MarketDataUpdateSessionLow,
        m.MarketDataUpdateSessionSettlement,
    )
    for price, kind in enumerate(sessions):
        feed(ticker, kind, Price=price)
    feed(ticker, m.MarketDataUpdateSessionVolume, Volume=99)
    feed(ticker, m.MarketDataUpdateOpenInterest, OpenInterest=7)
    assert list(ticker.quote.as_record().values())[-6:] == [99, 0, 1, 2, 3, 7]
    feed(ticker, m.MarketDataUpdateTradeV2, Price=50, Volume=1, TradeCondition=1)
    assert (len(trades), ticker.quote.last, ticker.quote.volume) == (1, 6, 100)


def test_no_data_is_not_a_price_but_zero_can_be():
    ticker, quotes = ticker_of()
    feed(ticker, m.MarketDataSnapshot, **dict.fromkeys(m.MarketDataSnapshot.__struct_fields__, 0))
    feed(ticker, m.MarketDataSnapshot, BidPrice=-1.7976931348623157e308)
    feed(
        ticker,
        m.MarketDataSnapshot,
        Encoding.PROTOBUF,
        BidPrice=-0.05,
        BidQuantity=1,
        AskPrice=0,
        AskQuantity=2,
    )
    assert quotes[:2] == [Quote("X")] * 2
    assert (quotes[2].bid, quotes[2].ask, quotes[2].last) == (-0.05, 0, None)


def test_depth_can_carry_the_best_bid_and_ask():
    ticker, quotes = ticker_of(from_book=True)
    for price, side in ((1.1, 1), (1.2, 1), (1.0, 1), (1.3, 2)):
        feed(ticker, m.MarketDepthUpdateLevel, Price=price, Side=side, Quantity=4, UpdateType=1)
    assert [(quote.bid, quote.ask) for quote in quotes] == [(1.1, None), (1.2, None), (1.2, 1.3)]


STEP = st.tuples(
    st.sampled_from([1, 2]),
    st.integers(10850, 10856),
    st.integers(1, 9),
    st.sampled_from([1, 2, 3, 4]),
)
SNAPSHOTS = [m.MarketDepthSnapshotLevel, m.MarketDepthSnapshotLevelFloat]
BATCH = st.tuples(
    st.sampled_from(SNAPSHOTS + variants(Ticker.on_depth_update)),
    st.lists(STEP, max_size=5),
    st.sampled_from(Encoding),
)


@given(st.lists(BATCH, max_size=12), st.sampled_from(INSTRUMENTS))
def test_the_book_equals_a_naive_one_and_changes_only_between_batches(batches, instrument):
    (ticker, books), naive = ticker_of(instrument, Depth), []
    unwatched, _ = ticker_of(instrument)
    for kind, steps, encoding in batches:
        is_snapshot, shown = kind in SNAPSHOTS, len(books)
        before = ticker.depth(None)
        naive = [] if is_snapshot else naive
        steps = steps or [(0, 0, 0, 0)] * is_snapshot
        for place, (side, ticks, size, action) in enumerate(steps, 1):
            assert (ticker.depth(None).bids, ticker.depth(None).asks, len(books)) == (
                before.bids,
                before.asks,
                shown,
            )
            first, last, price = place == 1, place == len(steps), ticks / 10_000
            marks = {
                "IsFirstMessageInBatch": int(first),
                "IsLastMessageInBatch": int(last),
                "FinalUpdateInBatch": 1 if last else 3 if first else 2,
            }
            for each in (ticker, unwatched):
                feed(
                    each,
                    kind,
                    encoding,
                    Side=side,
                    Price=price,
                    Quantity=size,
                    NumOrders=size,
                    UpdateType=action,
                    **marks,
                )
            naive = [row for row in naive if row[:2] != (side, price)]
            naive += [(side, price, size)] * (is_snapshot or action != 2)
        if steps:
            bids, asks = (
                [Level(p, q, q) for s, p, q in sorted(naive) if s == side] for side in (1, 2)
            )
            assert (list(books[-1].bids), list(books[-1].asks)) == (bids[::-1], asks)
    unwatched.settle()
    assert unwatched.book.sides == ticker.book.sides, "batches applied together"
