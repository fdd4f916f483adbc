"""Results out: the encoders, the drawings, and the store that puts files in place."""
