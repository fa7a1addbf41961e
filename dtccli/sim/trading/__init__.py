"""The simulator's broker: accounts, matching, and the requests about them."""
