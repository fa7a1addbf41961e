"""The simulator's broker keeps accounts, matches orders, and answers requests about them."""
