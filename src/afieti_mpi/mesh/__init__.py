"""The plan that every rank shares: knots, pieces, regions and the partition. Private."""
