"""A folder's identity, lock, resuming and batches, once for all commands."""
