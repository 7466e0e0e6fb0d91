"""Reading and writing people's images and matrices. Private: the command line is its surface."""
