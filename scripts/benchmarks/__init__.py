"""The parts of ``benchmark.py``. Each has a ``report`` that prints Markdown."""
