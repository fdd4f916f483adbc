"""File formats in: images, masks, label images and saved results."""
