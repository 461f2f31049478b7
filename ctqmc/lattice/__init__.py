"""Lattices: their Hamiltonian, their files, their sites and their k sum."""

from .lattices import BetheLattice, Lattice, ListedLattice, TightBindingLattice, WeightedLattice, lattice_from_records

__all__ = ["BetheLattice", "Lattice", "ListedLattice", "TightBindingLattice", "WeightedLattice", "lattice_from_records"]
