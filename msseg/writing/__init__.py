"""Results out: the encoders and the drawings."""
