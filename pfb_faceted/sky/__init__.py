"""The sky that is fitted and predicted: images and one table of components."""
