"""Decide which config to try next and which run to stop. Nothing here imports Ray."""
