"""Teaches ``decoder=neural`` the channel of some blocks."""
