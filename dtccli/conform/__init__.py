"""The conformance suite: numbered cases, judged on what a server really sends."""
