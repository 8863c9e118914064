"""AF-IETI and balancing, each with its coarse problem. Private."""
