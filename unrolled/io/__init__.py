"""Reading and writing people's images and matrices. Private: the command line is its surface."""

__all__ = ["fitting", "images", "limits", "matrices", "missing", "picture", "run_folder", "units"]
