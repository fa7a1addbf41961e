"""Live market data: subscriptions, each symbol's state, streams and recording."""
