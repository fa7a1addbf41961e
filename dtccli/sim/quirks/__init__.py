"""Quirks are ways in which real servers misbehave, as a layer around the honest broker.

names.py says in a line what each one does, and layer.py puts them in order.
"""
