"""What an error bar costs, for ctqmc and for w2dynamics side by side. Run `python -m benchmarks --help`."""
