"""From a plan to bundles, from a bundle to a board, and from a board to the store."""
