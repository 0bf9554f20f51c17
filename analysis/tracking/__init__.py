"""Find sweeps and read their records and their mirror in MLflow."""
