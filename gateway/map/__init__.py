"""A map of the network as inline SVG, for any page that shows one."""
