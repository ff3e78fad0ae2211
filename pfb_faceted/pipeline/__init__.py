"""The steps that the imaging commands share: solve, checkpoint and write."""
