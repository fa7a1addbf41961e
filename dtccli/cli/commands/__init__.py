"""The commands. Each parses its words, makes a library call and prints the result."""
