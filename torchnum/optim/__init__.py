"""Torch optimizers over the capped simplex. They know nothing of networks."""
