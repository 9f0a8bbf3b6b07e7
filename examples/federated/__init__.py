"""Federated learning in which the uplink itself sums the clients' updates."""
