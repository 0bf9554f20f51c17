"""Turn a config into a saved model, and log that to MLflow."""
