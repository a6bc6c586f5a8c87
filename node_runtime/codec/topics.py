"""MQTT topics. They hold numbers only, so no id from a model can change their meaning."""


def up_topic(site: int, device: "int | str") -> str:
    """Where a device publishes its records. The gateway subscribes with "+" as the device."""
    return f"mainswatch/v1/{site}/up/{device}"


def down_topic(site: int, device: int) -> str:
    """Where the gateway publishes a device's acknowledgements."""
    return f"mainswatch/v1/{site}/down/{device}"
