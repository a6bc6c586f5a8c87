"""From reports to suspects: the sound list, and the ranking."""
