"""Files in and out of other programs: w2dynamics, ADGA, TRIQS and plain text."""
