"""What the user asked for: parsed, checked, and then settled for one image."""
