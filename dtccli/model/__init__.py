"""This package describes instruments, prices, times, quotes, orders and positions. No I/O."""
