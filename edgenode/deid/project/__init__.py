"""Research projects: which instances they cover, their copies, review and export."""
