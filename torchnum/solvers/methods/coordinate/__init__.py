"""Methods that put one link or one session right at a time. docs/algorithms.md explains them."""
