"""``decoder=neural``: the decoder, the rows that it trains on, and its optimiser."""
