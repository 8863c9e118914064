"""What a plan will cost under each method, and so the choice of one."""
