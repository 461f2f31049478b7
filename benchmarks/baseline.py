"""w2dynamics 1.1.6, fully optimised, on one core of an AMD EPYC virtual machine: used when it is not installed."""

from .figures import Figure

# Identical work on that machine varied by 10 to 15 %.
STEPS_PER_SECOND = {
    ("partition", "A"): Figure(2.6e6, 0.3e6),
    ("partition", "B"): Figure(1.0e6, 0.12e6),
    ("worm", "A"): Figure(1.65e6, 0.2e6),
    ("worm", "B"): Figure(0.85e6, 0.1e6),
}
# Variance x CPU seconds of one flavor, or of the component (0, 0, 1, 1) with the whole run spent on it.
COSTS = {
    ("green", "A"): Figure(4e-5, 2e-5),
    ("green", "B"): Figure(7.9e-4, 2e-4),
    ("two_leg_0", "A"): Figure(1.9e-4, 0.5e-4),
    ("two_leg_0", "B"): Figure(4.5e-2, 1.1e-2),
    ("two_leg_1", "A"): Figure(1.4e-6, 0.5e-6),
    ("two_leg_1", "B"): Figure(1.1e-5, 0.4e-5),
    ("three_leg", "A"): Figure(2.9e-3, 0.15e-3),
    ("three_leg", "B"): Figure(3.1e-2, 0.15e-2),
    ("four_leg", "A"): Figure(3.8e-2, 0.08e-2),
    ("four_leg", "B"): Figure(6.2e-2, 0.12e-2),
}
NOTE = "recorded baseline, other machine"
