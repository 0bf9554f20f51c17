"""Mirror a sweep's records to MLflow and to Optuna's storage."""
