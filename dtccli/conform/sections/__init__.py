"""Holds the cases, with a file for each section.

`@must(number, rule, expected, *needs)` declares a case that fails, and `@should` a case that warns.
`needs` are the cases that must pass first. A case keeps its number from release to release.

An `@observation` asks the server once, and any number of cases then judge its result.
"""
