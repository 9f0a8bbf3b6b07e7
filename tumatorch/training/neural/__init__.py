"""Teaches ``decoder=neural`` the channel of some blocks. Nothing here needs Lightning."""
