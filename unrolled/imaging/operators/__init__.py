"""What cameras and scanners do to an image, and rough ways to undo it."""
