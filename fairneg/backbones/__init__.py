"""Backbones: the models that map trainable embeddings to final user and item embeddings."""
