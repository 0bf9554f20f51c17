"""Find sweeps and read their runs from MLflow."""
