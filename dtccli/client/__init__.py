"""The blocking DTC client. Wire oddities stop here."""
