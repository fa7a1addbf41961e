"""Reading the account: its state, its listings, its events and its results."""
