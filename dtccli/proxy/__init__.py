"""`dtc wire proxy`: bytes are passed on at once, and a copy is decoded on the side."""
