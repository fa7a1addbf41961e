"""Instruments, prices, quotes, books, orders and positions. No I/O."""
