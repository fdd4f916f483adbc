"""File formats in: pictures, masks, label images and saved results."""
