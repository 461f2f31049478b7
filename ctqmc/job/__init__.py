"""A whole run: its phases, its clock, and the files that let it survive being killed."""
