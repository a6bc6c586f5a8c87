"""The byte formats of slot tables, records and acknowledgements. See docs/formats.md."""
