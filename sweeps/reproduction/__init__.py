"""Reproduce the tables of Chen et al. (WWW 2023). `paper.csv` holds the published results."""
