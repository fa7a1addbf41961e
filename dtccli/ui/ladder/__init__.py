"""The ladder of `dtc depth`, which shows the book, and with --trade also works orders from it.

run      opens it on a connection, and closes it
view     lays out the screen, and `rungs` draws the row of each price
market   follows the book and the trades, and `volume` adds them up by price
account  follows the orders, the position and the day's result
keys     turns keys and clicks into requests
orders   decides whether a request may go, and what it is
sender   takes it to the desk, and keeps what came of it
"""
