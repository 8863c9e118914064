"""Between patches: numbering, held directions, jumps and averages. Private."""
