"""How a replay names itself, so that its data is never taken for the live market's."""

SERVER_NAME = "dtc simulator (replay)"
