"""The ladder's quantity, as digits set it."""

from decimal import Decimal

_JOIN, _MOST_DIGITS = 1.0, 7
_MOST_ALIKE, _MOST_NOUGHTS = 2, 5


class Quantity:
    def __init__(self, value: Decimal) -> None:
        self.value = value
        self._digits, self._typed_at = "", float("-inf")

    def add(self, step: int) -> None:
        if self.value + step > 0:
            self.value += step

    def end_number(self) -> None:
        self._digits = ""

    def type(self, digit: str, moment: float) -> None:
        """A long run of one digit is a held key, and counts as that digit once."""
        joined = self._digits * (moment - self._typed_at < _JOIN) + digit
        self._digits, self._typed_at = joined.lstrip("0"), moment
        digits, before = self._digits, self._digits.rstrip(digit)
        if len(digits) - len(before) > (_MOST_NOUGHTS if digit == "0" else _MOST_ALIKE):
            digits = before + digit
        self.value = Decimal(digits[:_MOST_DIGITS] or self.value)
