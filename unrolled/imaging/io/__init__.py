"""Pictures' and scanners' files, and the layouts in which people hold images."""
