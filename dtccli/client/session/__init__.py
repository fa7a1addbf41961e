"""The link to a server: transport, logon, reconnecting and requests."""
