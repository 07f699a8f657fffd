"""The link model's training data, and the hunt for its false minima."""
