"""Named features. Each is computed in one place, for training and for scoring alike."""
