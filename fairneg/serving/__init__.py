"""Recommend from a saved model, to its own users and to new ones, and describe it."""
