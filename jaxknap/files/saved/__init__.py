"""Files that hold whole problems: the package's own format, and those of published instances."""
