"""The torch engine: plain PyTorch, which runs on any device and with any backbone."""
