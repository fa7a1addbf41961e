"""The full-screen views, and what draws them."""
