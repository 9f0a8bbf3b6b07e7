"""Multi-target localisation over a TUMA uplink. The manual's page on localisation explains it."""
