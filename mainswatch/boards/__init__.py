"""The commands `export`, `flash`, `collect` and `hil`."""
