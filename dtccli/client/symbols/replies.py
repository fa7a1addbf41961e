"""Turns a security definition, as it comes on the wire, into an `Instrument`."""

from decimal import Decimal
from typing import TypeGuard

from dtccli.client.session.wirevalues import is_set, name_of, recent_time
from dtccli.model.instrument import Instrument
from dtccli.model.prices import (
    as_float32,
    decimal_of,
    without_float32_noise,
)
from dtccli.protocol import messages as m
from dtccli.protocol.enums import SecurityType
from dtccli.protocol.fields import Message

Definition = m.SecurityDefinitionResponse | m.SecurityDefinitionResponseV2
Reply = Definition | m.SecurityDefinitionReject
REPLIES = (
    m.SecurityDefinitionResponse,
    m.SecurityDefinitionResponseV2,
    m.SecurityDefinitionReject,
)


def is_reply(message: Message) -> TypeGuard[Reply]:
    return isinstance(message, REPLIES)


def instrument_of(reply: Definition) -> Instrument:
    def intended(value: float) -> Decimal | None:
        """Return the decimal that the server meant, or None unless it is above 0."""
        if not is_set(value) or value <= 0:
            return None
        # JSON may print a float32 field to any number of digits.
        narrow = as_float32(value) if isinstance(reply, m.SecurityDefinitionResponse) else value
        return decimal_of(without_float32_noise(narrow)) or None

    expiry = recent_time(reply.SecurityExpirationDate)
    return Instrument(
        symbol=reply.Symbol,
        exchange=reply.Exchange or None,
        description=reply.Description or None,
        type=name_of(SecurityType, reply.SecurityType),
        underlying=reply.UnderlyingSymbol or None,
        tick_size=intended(reply.MinPriceIncrement),
        tick_value=intended(reply.CurrencyValuePerIncrement),
        price_multiplier=intended(reply.DisplayPriceMultiplier) or Decimal(1),
        display_format=reply.PriceDisplayFormat,
        currency=reply.Currency or None,
        expiry=expiry.date() if expiry else None,
        delayed=bool(reply.IsDelayed),
    )
