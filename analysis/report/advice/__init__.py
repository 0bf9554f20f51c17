"""Warnings about a sweep's conclusions, and the commands that mend them."""
