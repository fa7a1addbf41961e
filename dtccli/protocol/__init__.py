"""The DTC messages and their five encodings. No I/O."""
