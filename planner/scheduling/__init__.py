"""When each sensor is awake."""
