"""Ways to watch a solve: a TensorBoard log and a progress bar."""
