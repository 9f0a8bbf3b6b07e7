"""Trials, their statistics, and prediction."""
