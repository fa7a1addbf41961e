"""The click commands: parse, call, print.

These modules import little beyond click at the top, so that help and completion start fast.
"""
