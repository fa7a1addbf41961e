"""`dtc conform`: numbered cases that judge a server by what it really sends.

The cases are in `sections`, and `runner` runs them against a `server.ServerUnderTest`.
"""
