"""The simulator is a real DTC server over a synthetic market, or over a replay of stored data."""
