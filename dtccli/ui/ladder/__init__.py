"""The ladder of `dtc depth`, which shows the book, and with --trade works orders from it.

view    draws it
keys    turns keys and clicks into orders
orders  checks and sends them, and keeps what came of them
market  follows the book and the trades
run     opens the ladder for trading, and closes it
"""
