"""Plays stored ticks, bars and recordings as the simulator's market."""
