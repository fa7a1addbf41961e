"""Ways in which real servers misbehave, as a layer around the honest broker."""
