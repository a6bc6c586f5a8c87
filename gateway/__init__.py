"""The gateway: it takes in records over MQTT, stores them, and names the pipes at fault."""
