"""The simulator: a real DTC server over a synthetic market."""
