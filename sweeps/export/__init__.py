"""Turn a config into a saved model, and log the model to MLflow."""
