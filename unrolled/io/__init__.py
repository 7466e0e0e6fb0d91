"""Reading and writing people's images and matrices. Private: the command line is its surface."""

__all__ = [
    "fitting",
    "geometry",
    "images",
    "layouts",
    "limits",
    "matrices",
    "missing",
    "picture",
    "run_folder",
    "scans",
    "sparse",
    "units",
]
