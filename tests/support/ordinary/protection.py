"""What protects a position, worked out from the ledger alone."""

from decimal import Decimal
from typing import NamedTuple

from tests.support.ordinary.broker import is_stop, place_of

_MARKED_OPENING = 1


def is_exit(truth, order):
    is_against = order.direction * truth.held(place_of(order)) < 0
    is_opening = order.open_or_close == _MARKED_OPENING and not order.parent
    return order.is_active and is_against and not is_opening and not truth.children(order)


def exits(truth, place):
    return [order for order in truth.working(place) if is_exit(truth, order)]


def leftover_exits(truth, place):
    """Return the brackets' exits that work on, though their position has gone."""
    return [
        order
        for order in truth.working(place)
        if order.is_active and not is_exit(truth, order)
        if order.parent or order.client_id.endswith(("-S", "-T"))
    ]


def size_of(orders):
    """Add up what is left to fill, counting an OCO pair once."""
    sizes = {}
    for order in orders:
        pair = frozenset((order.id, order.linked))
        sizes[pair] = max(sizes.get(pair, 0), order.remaining)
    return sum(sizes.values(), Decimal(0))


def stops_among(orders):
    return [order for order in orders if is_stop(order)]


def targets_among(orders):
    return [order for order in orders if not is_stop(order)]


class Flaws(NamedTuple):
    uncovered: Decimal
    excess_stops: Decimal
    excess_targets: Decimal


def flaws(truth, place, former_exits=(), ignored=()):
    """Measure the protection. Former exits that work on, but are no longer exits, are excess."""
    held = abs(truth.held(place))
    present = exits(truth, place)
    counted = [order for order in present if order.id not in ignored]
    former_ids = {order.id for order in former_exits}
    strays = [o for o in truth.working(place) if o.id in former_ids and o not in present]

    def excess(kind_among):
        return max(size_of(kind_among(counted)) - held, 0) + size_of(kind_among(strays))

    uncovered = max(held - size_of(stops_among(present)), 0)
    return Flaws(uncovered, excess(stops_among), excess(targets_among))


def bracket_mismatch(truth, place):
    """Return by how much the stops of working entries will be too small, and too large."""
    gaps = [
        entry.quantity - stop.full_quantity - _filled_by_partner(truth, stop)
        for entry in truth.working(place)
        for stop in stops_among(truth.children(entry))
    ]
    return sum(gap for gap in gaps if gap > 0), sum(-gap for gap in gaps if gap < 0)


def _filled_by_partner(truth, order):
    partner = truth.orders.get(order.linked)
    return partner.filled if partner else 0


class Worsening(NamedTuple):
    certain: list
    """Why dtc must warn."""
    is_arguable: bool
    """Whether a warning is fair though it is not required."""


def worsening(before, after, place, *, brings_stop):
    old_exits = exits(before, place)
    old = flaws(before, place)
    # Selling short turns a resting buy into an exit by itself. A trader may not see it as one.
    former_entries = {order.id for order in before.working(place) if order not in old_exits}
    new = flaws(after, place, old_exits, ignored=former_entries)
    widest = flaws(after, place, old_exits)
    had_stop = bool(stops_among(old_exits))

    certain = []
    if (had_stop or brings_stop) and new.uncovered > old.uncovered:
        certain.append(f"{new.uncovered} has no stop, up from {old.uncovered}")
    if new.excess_stops > old.excess_stops:
        certain.append(f"stops are {new.excess_stops} too large, up from {old.excess_stops}")
    if new.excess_targets > old.excess_targets:
        certain.append(f"targets are {new.excess_targets} too large, up from {old.excess_targets}")

    has_reversed = before.held(place) * after.held(place) < 0
    leftovers = leftover_exits(before, place)
    is_arguable = (
        widest.excess_stops > old.excess_stops
        or widest.excess_targets > old.excess_targets
        or any(after.orders[order.id].quantity > order.quantity for order in leftovers)
        or (has_reversed and had_stop and new.uncovered > 0)
        or bracket_mismatch(after, place) not in ((0, 0), bracket_mismatch(before, place))
    )
    return Worsening(certain, is_arguable)
