"""The `report` command: one page that shows a whole plan."""
