"""What each equation means: its residual, its projection and its feedback."""
