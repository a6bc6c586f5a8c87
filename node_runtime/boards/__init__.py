"""Real boards. Each module has a class `Port`. None of them has run on hardware."""
