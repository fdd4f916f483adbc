"""From a picture's pixels to the points that mean shift works on, and back."""
