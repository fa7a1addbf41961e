"""The ladder, the chart, the tape and the board as one program, on one connection.

pages     opens each screen with the subscriptions that it needs
picker    asks for another symbol
switcher  goes between them, and decides which of them gets a key
"""
