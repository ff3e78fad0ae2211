"""The noise and the learned weights, from residuals."""
