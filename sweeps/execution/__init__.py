"""Execute runs as Ray Tune trials."""
