"""Ladder DΓA and the linearised Eliashberg equation. docs/dga.md has the equations."""
