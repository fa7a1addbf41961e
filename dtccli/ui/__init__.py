"""Tables, machine formats, live screens and progress."""
