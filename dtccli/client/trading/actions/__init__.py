"""What each command is out to do: the messages that are due next, and what they have achieved.

No action does any I/O. The executor sends what `next_step` gives, until `judge` is content.
"""
